//! `DeviceResponse` (ISO 18013-5 §8.3.2.1.2.2) and mdoc authentication by device signature (§9.1.3).

use std::collections::HashSet;

use super::issuer_signed::IssuerSigned;
use super::mso::Mso;
use super::{Members, WHAT, bytes_of};
use crate::context::Context;
use crate::crypto::cbor::{self, Cbor, Reader};
use crate::crypto::cose::{self, Headers, Sign1};
use crate::encoding::b64url;
use crate::error::{Error, ErrorCode, ErrorKind, Result};
use crate::format::{Challenge, Checks, ClaimPath, PresentationContents, PresentationInput};

/// The most documents in one response.
const MAX_DOCUMENTS: usize = 100;
/// `DeviceNameSpacesBytes` with nothing in it: `24(<< {} >>)`.
const NO_DEVICE_ELEMENTS: &[u8] = &[0xd8, 0x18, 0x41, 0xa0];

/// One response with a document for each input, in base64url.
pub(crate) async fn present(_: &Context, inputs: &[PresentationInput<'_>], challenge: &Challenge) -> Result<String> {
    check_challenge(challenge)?;
    let mut documents = Vec::new();
    for input in inputs {
        documents.push(document(input, &challenge.session_transcript).await?);
    }
    Ok(b64url(cbor::join_map(&[
        ("version", cbor::encode(&"1.0".into())?),
        ("documents", cbor::join_array(&documents)?),
        ("status", cbor::encode(&0.into())?),
    ])?))
}

pub(in crate::format) async fn read_presentation(
    _: &Context,
    raw: &str,
    expected: Option<&Challenge>,
    checks: &mut Checks,
) -> Result<PresentationContents> {
    let bytes = bytes_of(raw)?;
    let mut reader = Reader::new("the DeviceResponse");
    let response = Members::of(&mut reader, &bytes)?;
    let documents = response.get("documents").map_or(Ok(Vec::new()), |documents| reader.items(documents))?;
    if documents.is_empty() || !has_status_ok(&mut reader, &response)? {
        return Err(Error::invalid(
            ErrorCode::InvalidMdoc,
            "it is not a DeviceResponse with documents and a `status` of 0",
        ));
    }
    if documents.len() > MAX_DOCUMENTS {
        let message = format!("a DeviceResponse holds at most {MAX_DOCUMENTS} documents");
        return Err(Error::limit(ErrorCode::TooManyCredentials, message));
    }
    let mut contents = PresentationContents::default();
    let mut proof = Ok(());
    for document in documents {
        let document = Members::of(&mut reader, document)?;
        let signed = document.require("issuerSigned")?;
        let mso = IssuerSigned::read(&mut reader, signed)?.mso;
        mso.check_doctype(&reader.decode(document.require("docType")?)?)?;
        if proof.is_ok() {
            proof = check_device(&mut reader, &document, &mso, expected);
        }
        contents.credentials.push(b64url(signed));
    }
    if proof.is_ok() && expected.is_none() {
        let message = "a device signature can be checked only against the session transcript of its request";
        checks.unknown("holder_proof", Error::of(ErrorKind::InputNeeded, ErrorCode::SessionTranscriptNeeded, message));
    } else {
        checks.record("holder_proof", "the device key signed this session", proof);
    }
    Ok(contents)
}

/// ISO 18013-5 §8.3.2.1.2.2: a response with documents has the `status` 0.
fn has_status_ok(reader: &mut Reader<'_>, response: &Members<'_>) -> Result<bool> {
    let Some(status) = response.get("status") else { return Ok(false) };
    Ok(reader.decode(status)? == Cbor::from(0))
}

async fn document(input: &PresentationInput<'_>, transcript: &[u8]) -> Result<Vec<u8>> {
    let bytes = bytes_of(&input.credential.raw)?;
    let signed = IssuerSigned::read(&mut Reader::new(WHAT), &bytes)?;
    let signer = input.signer.filter(|signer| *signer.public() == signed.mso.device_key);
    let signer = signer.ok_or_else(|| {
        Error::verification(ErrorCode::ForeignKey, "an mdoc can be presented only with its device key")
    })?;
    let payload = device_authentication(transcript, &signed.mso.doctype, NO_DEVICE_ELEMENTS)?;
    let signature = cose::sign(signer, Headers { detached: true, ..Headers::default() }, payload).await?;
    let auth = cbor::encode(&cbor::map([("deviceSignature", signature)]))?;
    let to_disclose: HashSet<_> = input.credential.parts_to_disclose(input.claims).into_iter().collect();
    cbor::join_map(&[
        ("docType", cbor::encode(&signed.mso.doctype.as_str().into())?),
        ("issuerSigned", signed.encode(|namespace, name| to_disclose.contains(&ClaimPath::of([namespace, name])))?),
        ("deviceSigned", cbor::join_map(&[("nameSpaces", NO_DEVICE_ELEMENTS), ("deviceAuth", auth.as_slice())])?),
    ])
}

/// Without `expected`, all but the signature.
fn check_device(
    reader: &mut Reader<'_>,
    document: &Members<'_>,
    mso: &Mso,
    expected: Option<&Challenge>,
) -> Result<()> {
    let missing = || Error::verification(ErrorCode::MissingHolderProof, "the document has no `deviceSigned`");
    let device = Members::of(reader, document.get("deviceSigned").ok_or_else(missing)?)?;
    let namespaces = device.require("nameSpaces")?;
    mso.check_authorised(&reader.embedded(namespaces)?)?;
    let auth = Members::of(reader, device.require("deviceAuth")?)?;
    let Some(expected) = expected else { return Ok(()) };
    check_challenge(expected)?;
    if auth.get("deviceMac").is_some() {
        return Err(Error::unsupported(
            ErrorCode::UnsupportedDeviceMac,
            "a device MAC can be checked only by its reader",
        ));
    }
    // ISO 18013-5 §9.1.3: the device key signs the session transcript, the doctype and its own elements.
    let payload = device_authentication(&expected.session_transcript, &mso.doctype, namespaces)?;
    let what = "the device signature";
    let signature = Sign1::decode(auth.require("deviceSignature")?, what)?;
    signature.verify_over(&mso.device_key, &payload).map_err(|error| error.about(what))
}

fn check_challenge(challenge: &Challenge) -> Result<()> {
    if !challenge.transaction_data.is_empty() {
        let message = "an mdoc cannot authorise transaction data: no data element is known for its type";
        return Err(Error::unsupported(ErrorCode::InvalidTransactionData, message).with_spec("OpenID4VP 1.0 §B.2.1"));
    }
    if challenge.session_transcript.is_empty() {
        let message = "an mdoc is bound to a request by a session transcript, and there is none";
        return Err(Error::of(ErrorKind::InputNeeded, ErrorCode::SessionTranscriptNeeded, message));
    }
    Ok(())
}

/// `DeviceAuthenticationBytes`.
pub(super) fn device_authentication(transcript: &[u8], doctype: &str, namespaces: &[u8]) -> Result<Vec<u8>> {
    let label = cbor::encode(&"DeviceAuthentication".into())?;
    let doctype = cbor::encode(&doctype.into())?;
    let array = cbor::join_array(&[label.as_slice(), transcript, doctype.as_slice(), namespaces])?;
    cbor::encode(&Cbor::Tag(24, Box::new(Cbor::Bytes(array))))
}
