//! The QR code in a PNG or JPEG screenshot.

use std::io::Cursor;

use image::{DynamicImage, ImageDecoder, ImageReader};
use rxing::{BarcodeFormat, DecodeHints};

use crate::error::{Error, ErrorCode, Result};

/// An 8K screen has 33 million.
const MAX_PIXELS: u64 = 36_000_000;
/// Decoded, at the image's own depth.
const MAX_DECODED_BYTES: u64 = 4 * MAX_PIXELS;

pub(super) fn read(bytes: &[u8]) -> Result<String> {
    let unreadable = |why: &dyn std::fmt::Display| {
        Error::invalid(ErrorCode::InvalidImage, format!("the image cannot be read: {why}"))
    };
    let reader = ImageReader::new(Cursor::new(bytes)).with_guessed_format().map_err(|error| unreadable(&error))?;
    let decoder = reader.into_decoder().map_err(|error| unreadable(&error))?;
    let (width, height) = decoder.dimensions();
    if u64::from(width) * u64::from(height) > MAX_PIXELS || decoder.total_bytes() > MAX_DECODED_BYTES {
        let message =
            format!("the image is {width} by {height} pixels; crop it to at most {MAX_PIXELS} of 8-bit colour");
        return Err(Error::limit(ErrorCode::ImageTooLarge, message));
    }
    let image = DynamicImage::from_decoder(decoder).map_err(|error| unreadable(&error))?;

    // Dark on light and light on dark; a transparent background is taken for each in turn.
    for inverted in [false, true] {
        let mut hints = DecodeHints::default();
        let luma = luma(&image, inverted);
        // The detector indexes by what it finds in the picture, and is not promised never to panic.
        let found = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            rxing::helpers::detect_in_luma_with_hints(luma, width, height, Some(BarcodeFormat::QR_CODE), &mut hints)
        }));
        if let Ok(Ok(code)) = found {
            return Ok(code.getText().to_owned());
        }
    }
    Err(Error::invalid(ErrorCode::NoQrCode, "no QR code was found in the image; crop it closer, or paste the link"))
}

fn luma(image: &DynamicImage, inverted: bool) -> Vec<u8> {
    use image::GenericImageView;
    let shade = |(_, _, image::Rgba([red, green, blue, alpha])): (u32, u32, image::Rgba<u8>)| {
        let grey = ((u16::from(red) + 2 * u16::from(green) + u16::from(blue)) / 4) as u8;
        match (alpha < 128, inverted) {
            (true, _) => u8::MAX,
            (false, true) => !grey,
            (false, false) => grey,
        }
    };
    image.pixels().map(shade).collect()
}

#[cfg(test)]
mod tests {
    use image::{ImageFormat, Rgb, RgbImage, Rgba, RgbaImage};
    use rxing::Writer;

    use super::*;

    const LINK: &str = "openid-credential-offer://?credential_offer_uri=https%3A%2F%2Fissuer.example%2Foffer%2F1";

    /// Whether each pixel of a 500 by 400 screenshot is ink: a code off centre, under a title bar.
    fn ink() -> impl Fn(u32, u32) -> bool {
        let code = rxing::qrcode::QRCodeWriter.encode(LINK, &BarcodeFormat::QR_CODE, 250, 250).unwrap();
        move |x, y| y < 30 || ((200..450).contains(&x) && (100..350).contains(&y) && code.get(x - 200, y - 100))
    }

    fn saved(image: impl Into<DynamicImage>, format: ImageFormat) -> Vec<u8> {
        let mut bytes = Cursor::new(Vec::new());
        image.into().write_to(&mut bytes, format).unwrap();
        bytes.into_inner()
    }

    #[test]
    fn screenshots_are_read_in_either_polarity() {
        let is_ink = ink();
        for (ink, paper) in [([20, 20, 60], [250; 3]), ([235; 3], [30, 30, 35])] {
            let image = RgbImage::from_fn(500, 400, |x, y| Rgb(if is_ink(x, y) { ink } else { paper }));
            for format in [ImageFormat::Png, ImageFormat::Jpeg] {
                assert_eq!(crate::input::message(&saved(image.clone(), format)).unwrap(), LINK);
            }
        }
        let transparent = RgbaImage::from_fn(500, 400, |x, y| Rgba([0, 0, 0, if is_ink(x, y) { 255 } else { 0 }]));
        assert_eq!(read(&saved(transparent, ImageFormat::Png)).unwrap(), LINK);
    }

    #[test]
    fn blank_cut_and_huge_images_are_refused() {
        let blank = saved(RgbImage::new(64, 64), ImageFormat::Png);
        assert_eq!(read(&blank).unwrap_err().code(), "no_qr_code");
        assert_eq!(read(&blank[..40]).unwrap_err().code(), "invalid_image");

        let mut huge = saved(RgbImage::new(8, 8), ImageFormat::Jpeg);
        let frame = huge.windows(2).position(|marker| marker == [0xff, 0xc0]).unwrap();
        huge[frame + 5..frame + 9].copy_from_slice(&[0x20, 0, 0x20, 0]);
        assert_eq!(read(&huge).unwrap_err().code(), "image_too_large");
    }
}
