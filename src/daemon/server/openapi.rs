//! The OpenAPI 3.1 document, put together from the route table and the types' own schemas.

use serde_json::{Value, json};
use utoipa::ToSchema;

use super::access::Access;
use crate::daemon::model::flow::{FlowKind, WAITING_FOR_APP, member};
use crate::daemon::model::problem::{self, Problem};
use crate::encoding::{Object, one_or_many};

#[derive(Default)]
pub(crate) struct Document {
    paths: Object,
    schemas: Object,
}

/// One operation, while it is being described.
pub(crate) struct Entry<'a> {
    operation: &'a mut Value,
    schemas: &'a mut Object,
}

impl Document {
    pub(crate) fn entry(&mut self, method: &str, path: &str, id: &str, summary: &str, access: Access) -> Entry<'_> {
        let operation = member(self.paths.entry(path).or_insert(Value::Null), &method.to_lowercase());
        // The segment after `/v1/wallets/{name}`.
        let tag = path.split('/').nth(4).filter(|_| access == Access::Wallet).unwrap_or("daemon");
        *operation = json!({"operationId": id, "summary": summary, "tags": [tag], "parameters": []});
        *member(operation, "security") = match access {
            Access::Public => json!([]),
            Access::Operator | Access::Admin => json!([{"adminToken": []}]),
            Access::Wallet => json!([{"adminToken": []}, {"walletToken": []}]),
        };
        let mut entry = Entry { operation, schemas: &mut self.schemas };
        let failure = json!({"description": "A failure", "content": {problem::MEDIA_TYPE: {"schema": entry.schema::<Problem>()}}});
        *entry.response("4XX") = failure.clone();
        *entry.response("5XX") = failure;
        for name in path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}')) {
            let schema = match name {
                "kind" => entry.schema::<crate::wallet::PictureKind>(),
                _ => json!({"type": "string", "minLength": 1}),
            };
            entry.parameter(json!({"name": name, "in": "path", "required": true, "schema": schema}));
        }
        if access == Access::Wallet {
            let description = "BCP 47 tags for names and labels, with commas between. By default, `Accept-Language`.";
            let schema = json!({"type": "string"});
            entry.parameter(json!({"name": "locale", "in": "query", "description": description, "schema": schema}));
        }
        entry
    }

    pub(crate) fn finish(mut self) -> Value {
        describe_flows(&mut self.schemas);
        let bearer = |description| json!({"type": "http", "scheme": "bearer", "description": description});
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Holdfast",
                "version": env!("CARGO_PKG_VERSION"),
                "description": env!("CARGO_PKG_DESCRIPTION"),
                "license": {"name": env!("CARGO_PKG_LICENSE"), "identifier": env!("CARGO_PKG_LICENSE")},
            },
            "paths": self.paths,
            "components": {
                "schemas": self.schemas,
                "securitySchemes": {
                    "adminToken": bearer("The daemon's own token, which may do everything."),
                    "walletToken": bearer("A token that opens one wallet."),
                },
            },
        })
    }
}

impl Entry<'_> {
    /// Adds `T` and all that it refers to, and gives a reference to it.
    pub(crate) fn schema<T: ToSchema>(&mut self) -> Value {
        if !self.schemas.contains_key(&*T::name()) {
            let mut all = vec![(T::name().into_owned(), T::schema())];
            T::schemas(&mut all);
            for (name, schema) in all {
                self.schemas.entry(name).or_insert_with(|| json!(schema));
            }
        }
        json!({"$ref": format!("#/components/schemas/{}", T::name())})
    }

    pub(crate) fn request_body<T: ToSchema>(&mut self, required: bool) {
        let content = json!({"application/json": {"schema": self.schema::<T>()}});
        *member(self.operation, "requestBody") = json!({"required": required, "content": content});
    }

    /// Each member of `T` is an optional parameter.
    pub(crate) fn query_parameters<T: ToSchema>(&mut self) {
        self.schema::<T>();
        let schema = self.schemas.shift_remove(&*T::name()).unwrap_or_default();
        for (name, property) in schema.get("properties").and_then(Value::as_object).into_iter().flatten() {
            // A parameter is left out, and is never null.
            let alternatives = one_or_many(property.get("oneOf"));
            let reference = alternatives.iter().find(|one| one.get("$ref").is_some());
            let mut schema = reference.unwrap_or(property).clone();
            if let Some(Value::Array(types)) = schema.get("type") {
                *member(&mut schema, "type") = json!(types.first());
            }
            self.parameter(json!({"name": name, "in": "query", "schema": schema}));
        }
    }

    pub(crate) fn ok_response(&mut self, media_type: &str, schema: Value) {
        *self.response("200") = json!({"description": "Done", "content": {media_type: {"schema": schema}}});
    }

    pub(crate) fn no_content_response(&mut self) {
        *self.response("204") = json!({"description": "Done"});
    }

    fn response(&mut self, status: &str) -> &mut Value {
        member(member(self.operation, "responses"), status)
    }

    fn parameter(&mut self, parameter: Value) {
        push(self.operation, "parameters", parameter);
    }
}

/// Adds to the flows' schemas what `Flow::to_json` adds to their values.
fn describe_flows(schemas: &mut Object) {
    for (name, kind) in [("Issuance", FlowKind::Issuance), ("Presentation", FlowKind::Presentation)] {
        if let Some(states) = schemas.get_mut(&format!("{name}State")) {
            push(states, "enum", WAITING_FOR_APP.into());
        }
        let Some(flow) = schemas.get_mut(&format!("{name}Flow")) else { continue };
        let tasks = json!({
            "type": "array",
            "items": {"$ref": "#/components/schemas/Task"},
            "description": "What the app must answer, while the state is `waiting_for_app`.",
        });
        for (added, schema) in [("kind", json!({"type": "string", "enum": [kind]})), ("tasks", tasks)] {
            *member(member(flow, "properties"), added) = schema;
            push(flow, "required", added.into());
        }
    }
}

/// Adds to the list in a member.
fn push(object: &mut Value, name: &str, item: Value) {
    if let Some(Value::Array(items)) = object.get_mut(name) {
        items.push(item);
    }
}
