use super::*;
use crate::format::Credential;
use crate::query::DescriptorLocation;

fn entry(formats: Value, format: Format) -> Value {
    let credential = &Credential::new(format, "", json!({}));
    let submission = read(&in_format(formats))
        .submission(&[DescriptorLocation { query_id: "d", credential, presentation: 0 }], 1)
        .unwrap();
    submission["descriptor_map"][0].clone()
}

#[test]
fn one_presentation_is_at_the_root() {
    assert_eq!(entry(Value::Null, Format::DcSdJwt), json!({"id": "d", "format": "dc+sd-jwt", "path": "$"}));
    let nested = json!({"id": "d", "format": "jwt_vc_json", "path": "$.vp.verifiableCredential[0]"});
    assert_eq!(
        entry(Value::Null, Format::JwtVcJson),
        json!({"id": "d", "format": "jwt_vp_json", "path": "$", "path_nested": nested})
    );
}

#[test]
fn several_presentations_are_indexed_and_mdocs_can_share_one() {
    let query = read(&grouped(&[("a", ""), ("b", ""), ("c", ""), ("d", "")], Value::Null));
    let [mdoc, ldp, sd_jwt] =
        [Format::MsoMdoc, Format::LdpVc, Format::VcSdJwt].map(|it| Credential::new(it, "", json!({})));
    let placed = [("a", &mdoc, 0), ("b", &ldp, 1), ("c", &mdoc, 0), ("d", &sd_jwt, 2)]
        .map(|(query_id, credential, presentation)| DescriptorLocation { query_id, credential, presentation });
    let submission = query.submission(&placed, 3).unwrap();
    assert_eq!(submission["definition_id"], "definition");
    assert_ne!(submission["id"], query.submission(&placed, 3).unwrap()["id"]);
    let nested = json!({"id": "b", "format": "ldp_vc", "path": "$.verifiableCredential[0]"});
    let expected = json!([
        {"id": "a", "format": "mso_mdoc", "path": "$[0]"},
        {"id": "b", "format": "ldp_vp", "path": "$[1]", "path_nested": nested},
        {"id": "c", "format": "mso_mdoc", "path": "$[0]"},
        {"id": "d", "format": "vc+sd-jwt", "path": "$[2]"},
    ]);
    assert_eq!(submission["descriptor_map"], expected);
    assert!(query.submission(&placed, 2).is_err());
    assert!(read(&sets(Value::Null)).submission(&placed, 3).is_err());
}

#[test]
fn the_verifiers_format_names_are_echoed() {
    assert_eq!(entry(json!({"vc+sd-jwt": {}}), Format::DcSdJwt)["format"], "vc+sd-jwt");
    assert_eq!(entry(json!({"dc+sd-jwt": {}, "vc+sd-jwt": {}}), Format::VcSdJwt)["format"], "vc+sd-jwt");
    for (formats, outer, inner) in [
        (json!({"jwt_vc": {}}), "jwt_vp", "jwt_vc"),
        (json!({"jwt_vp": {}}), "jwt_vp", "jwt_vc"),
        (json!({"jwt": {}}), "jwt_vp", "jwt_vc"),
        (json!({"jwt_vc_json": {}}), "jwt_vp_json", "jwt_vc_json"),
        (json!({"jwt_vc_json": {}, "jwt_vp": {}}), "jwt_vp", "jwt_vc_json"),
        (json!({"jwt_vc_json": {}, "jwt_vc": {}}), "jwt_vp", "jwt_vc"),
    ] {
        let entry = entry(formats, Format::JwtVcJson);
        assert_eq!((&entry["format"], &entry["path_nested"]["format"]), (&json!(outer), &json!(inner)));
    }
}
