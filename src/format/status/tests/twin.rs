//! The second key under which an ECDSA signature verifies (SEC 1 §4.1.6).

use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey, EcPoint};
use openssl::ecdsa::EcdsaSig;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::x509::X509;
use openssl::x509::extension::{BasicConstraints, KeyUsage};

use super::*;
use crate::crypto::{Certificate, sha256};

/// A certificate in the name of `authority`, under whose key the signature of `leaf` verifies too.
fn twin_of(authority: &Identity, leaf: &Certificate) -> Certificate {
    let real = X509::from_der(&authority.certificate.der).unwrap();
    let signed = X509::from_der(&leaf.der).unwrap();
    let signature = EcdsaSig::from_der(signed.signature().as_slice()).unwrap();
    // Both the certificate and its `tbsCertificate` have a header of four bytes.
    let tbs = &leaf.der[4..8 + usize::from(u16::from_be_bytes([leaf.der[6], leaf.der[7]]))];
    let group = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    let mut scratch = BigNumContext::new().unwrap();
    let [mut order, mut inverse, mut factor] = [(); 3].map(|()| BigNum::new().unwrap());
    group.order(&mut order, &mut scratch).unwrap();
    inverse.mod_inverse(signature.r(), &order, &mut scratch).unwrap();
    let doubled = &BigNum::from_slice(&sha256(tbs)).unwrap() << 1;
    factor.mod_mul(&doubled, &inverse, &order, &mut scratch).unwrap();
    // The two keys add up to -2z/r times the generator.
    let mut point = EcPoint::new(&group).unwrap();
    let key = real.public_key().unwrap().ec_key().unwrap();
    point.mul_full(&group, &factor, key.public_key(), &BigNum::from_u32(1).unwrap(), &mut scratch).unwrap();
    point.invert2(&group, &mut scratch).unwrap();
    let key = PKey::from_ec_key(EcKey::from_public_key(&group, &point).unwrap()).unwrap();
    assert!(signed.verify(&key).unwrap());

    let mut twin = X509::builder().unwrap();
    twin.set_version(2).unwrap();
    twin.set_subject_name(real.subject_name()).unwrap();
    twin.set_issuer_name(real.issuer_name()).unwrap();
    twin.set_not_before(real.not_before()).unwrap();
    twin.set_not_after(real.not_after()).unwrap();
    twin.set_pubkey(&key).unwrap();
    twin.append_extension(BasicConstraints::new().critical().ca().build().unwrap()).unwrap();
    twin.append_extension(KeyUsage::new().critical().key_cert_sign().build().unwrap()).unwrap();
    twin.sign(&PKey::from_ec_key(EcKey::generate(&group).unwrap()).unwrap(), MessageDigest::sha256()).unwrap();
    Certificate::from_der(&twin.build().to_der().unwrap()).unwrap()
}

#[tokio::test]
async fn a_twin_of_the_authority_in_an_unsigned_chain_hides_no_revocation() {
    let mut fixture = Fixture::new(Format::MsoMdoc, ListKind::Token);
    let middle = fixture.root.certify(&Profile { name: "Middle", is_authority: true, ..Profile::default() }).unwrap();
    let signer = middle.certify(&Profile { name: "Signer", ..Profile::default() }).unwrap();
    let twin = twin_of(&middle, &signer.certificate);
    fixture.blueprint.chain = vec![signer.certificate, twin, middle.certificate.clone()];
    fixture.blueprint.signer = signer.signer;
    fixture.delegate(&middle, &[&middle]);
    assert_eq!(state(fixture.jwt(|_| ()).await, &fixture.credential(9).await).await, Status::Revoked);
}
