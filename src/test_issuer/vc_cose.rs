//! Issuing a W3C credential as a `COSE_Sign1`.

use super::{Blueprint, data_model};
use crate::crypto::cose;
use crate::error::Result;
use crate::format::data_model::Version;
use crate::format::vc_cose::{key_id, sign};

pub(super) async fn issue(blueprint: &Blueprint) -> Result<String> {
    let key = match blueprint.chain.as_slice() {
        [] => key_id(&blueprint.signer.public().did_key()?.1),
        chain => cose::x5chain(chain),
    };
    sign(&blueprint.signer, "vc", key, &data_model::draft(blueprint, Version::Two)?).await
}
