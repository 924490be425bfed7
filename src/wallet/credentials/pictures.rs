//! Logos and backgrounds. Each is fetched once, so that showing a card tells its issuer nothing.

use serde::{Deserialize, Serialize};

use crate::encoding::{b64, from_any_b64};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, wire_name};
use crate::net::Request;
use crate::store::WriteBatch;
use crate::wallet::Wallet;
use crate::wallet::records::{CREDENTIALS, PICTURES};

const MAX_IMAGE_BYTES: usize = 4 << 20;

/// Which of a credential's pictures.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum PictureKind {
    /// The credential's logo.
    Logo,
    /// The issuer's logo.
    IssuerLogo,
    /// The card's background.
    Background,
}

/// A picture from an issuer. An SVG can hold script: show it as an image, never as a page.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Picture {
    /// PNG, JPEG, GIF, WebP or SVG, judged by the content.
    pub media_type: &'static str,
    /// The file.
    pub bytes: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct PictureRecord {
    uri: String,
    base64: String,
}

impl PictureKind {
    pub(super) const ALL: [Self; 3] = [Self::Logo, Self::IssuerLogo, Self::Background];

    pub(super) fn record_id(self, credential: &str) -> String {
        format!("{credential}/{}", wire_name(&self))
    }
}

impl Wallet {
    /// One of a credential's pictures, for the wallet's locales.
    pub async fn picture(&self, id: &str, kind: PictureKind) -> Result<Picture> {
        let record = self.credential_store().get(id).await?;
        let display = self.views().display(&record.value);
        let uri = match kind {
            PictureKind::Logo => display.logo.map(|logo| logo.uri),
            PictureKind::IssuerLogo => display.issuer_logo.map(|logo| logo.uri),
            PictureKind::Background => display.background_image.map(|image| image.uri),
        };
        let uri = uri.ok_or_else(|| Error::not_found(ErrorCode::PictureNotFound, "the issuer gave no such picture"))?;
        if let Some(data) = uri.strip_prefix("data:") {
            return inline(data).and_then(recognise).blame(Party::Issuer, Step::Metadata);
        }
        let cached = self.vault.get::<PictureRecord>(PICTURES, &kind.record_id(id)).await?;
        if let Some(cached) = cached.filter(|cached| cached.value.uri == uri) {
            return recognise(from_any_b64(&cached.value.base64, "a stored picture")?);
        }
        let fetched = self.runtime.net.send(Request::get(&uri).accept("image/*").max_bytes(MAX_IMAGE_BYTES)).await;
        let image = fetched.and_then(|response| recognise(response.success("the picture's host")?.body.to_vec()));
        let image = image.blame(Party::Issuer, Step::Metadata)?;

        let mut batch = WriteBatch::default();
        batch.expect(CREDENTIALS, id, Some(record.version));
        batch.put(PICTURES, &kind.record_id(id), &PictureRecord { uri, base64: b64(&image.bytes) }, &[])?;
        match self.vault.commit(batch).await {
            Err(error) if !crate::wallet::is_write_conflict(&error) => Err(error),
            _ => Ok(image),
        }
    }
}

fn inline(data: &str) -> Result<Vec<u8>> {
    match data.split_once(',').unwrap_or_default() {
        (head, body) if head.ends_with(";base64") => from_any_b64(body, "the picture"),
        (_, body) => Ok(percent_encoding::percent_decode_str(body).collect()),
    }
}

fn recognise(bytes: Vec<u8>) -> Result<Picture> {
    let media_type = match bytes.as_slice() {
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        [b'G', b'I', b'F', b'8', ..] => "image/gif",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
        text if text.windows(4).take(1024).any(|window| window == b"<svg") => "image/svg+xml",
        _ => return Err(Error::invalid(ErrorCode::InvalidImage, "the picture is not PNG, JPEG, GIF, WebP or SVG")),
    };
    Ok(Picture { media_type, bytes })
}
