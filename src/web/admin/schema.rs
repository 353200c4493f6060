//! The parts of the OpenAPI document that no handler's types give.

use axum::http::StatusCode;
use serde_json::{Map, Value, json};
use utoipa::openapi::schema::Schema;
use utoipa::openapi::{OpenApi, RefOr};
use utoipa::{PartialSchema, ToSchema};

use crate::endpoint::keys;
use crate::protocol::key::{Key, Kind};
use crate::protocol::{self, Protocol};
use crate::web::error::ErrorBody;

/// The keys of `[endpoints.NAME]` that name no file and no variable.
pub struct EndpointSettings;

/// The same with every default and no secret, and the endpoint's `name` and `source`.
pub struct ShownSettings;

fn properties() -> Map<String, Value> {
    let protocols: Vec<_> = protocol::ALL.iter().map(|protocol| protocol.name).collect();
    let schema = |key: &Key| match key.kind {
        _ if key.name == keys::PROTOCOL.name => json!({"type": "string", "enum": protocols}),
        Kind::Flag => json!({"type": ["boolean", "null"]}),
        Kind::Number(_) => {
            json!({"type": ["integer", "null"], "minimum": 1})
        }
        Kind::Texts(_) | Kind::Spans => {
            json!({"type": ["array", "null"], "items": {"type": "string"}})
        }
        Kind::Statuses => json!({"type": ["array", "null"], "items": {"type": "integer"}}),
        Kind::Tables(fields) => {
            let names: Vec<_> = fields.iter().map(|(name, _)| *name).collect();
            let texts: Value =
                names.iter().map(|name| (*name, json!({"type": "string"}))).collect();
            let table = json!({"type": "object", "properties": texts, "required": names});
            json!({"type": ["object", "null"], "additionalProperties": table})
        }
        Kind::Table(..) => {
            json!({"type": ["object", "null"], "additionalProperties": {"type": "string"}})
        }
        Kind::Text(_) | Kind::Secret | Kind::Url | Kind::Path | Kind::Span(_) | Kind::Time => {
            json!({"type": ["string", "null"]})
        }
    };
    keys::of_api().map(|key| (key.name.to_owned(), schema(key))).collect()
}

fn as_schema(schema: Value) -> RefOr<Schema> {
    serde_json::from_value(schema).expect("the schemas here are valid")
}

impl ToSchema for EndpointSettings {}
impl ToSchema for ShownSettings {}

impl PartialSchema for EndpointSettings {
    fn schema() -> RefOr<Schema> {
        let example = json!({"protocol": "mmolove-reward", "server_id": "srv-1", "url": "https://play.example/vote"});
        as_schema(
            json!({"type": "object", "properties": properties(), "additionalProperties": false, "examples": [example]}),
        )
    }
}

impl PartialSchema for ShownSettings {
    fn schema() -> RefOr<Schema> {
        let mut properties = properties();
        properties.insert("name".into(), json!({"type": "string"}));
        properties.insert("source".into(), json!({"type": "string", "enum": ["api", "file"]}));
        as_schema(
            json!({"type": "object", "properties": properties, "required": ["name", "source", "protocol"]}),
        )
    }
}

/// The keys of this reply, with those of the types that are flattened into it.
pub fn field_names<T: ToSchema>() -> Vec<String> {
    let mut known = Vec::new();
    T::schemas(&mut known);
    let resolve = |part: &Value| {
        let name = part["$ref"].as_str()?.rsplit('/').next()?;
        known.iter().find(|(known, _)| known == name).map(|(_, schema)| json!(schema))
    };
    let mut names = Vec::new();
    for part in json!(T::schema())["allOf"].as_array().into_iter().flatten() {
        let part = resolve(part).unwrap_or(part.clone());
        names.extend(part["properties"].as_object().into_iter().flat_map(Map::keys).cloned());
    }
    names
}

/// Adds what all routes share: the token, and the errors.
pub fn document(routes: &OpenApi) -> Value {
    let mut document = json!(routes);
    document["info"] = json!({"title": "hookhop admin API", "version": env!("CARGO_PKG_VERSION")});
    document["components"]["schemas"]["Error"] = json!(ErrorBody::schema());
    let keys_of = |protocol: &&Protocol| {
        let settable = keys::of(protocol).filter(|key| !matches!(key.kind, Kind::Path));
        (protocol.name, settable.map(|key| key.name).collect::<Value>())
    };
    document["components"]["schemas"]["EndpointSettings"]["x-keys-by-protocol"] =
        protocol::ALL.iter().map(keys_of).collect();
    document["components"]["securitySchemes"] =
        json!({"token": {"type": "http", "scheme": "bearer"}});
    document["security"] = json!([{"token": []}]);
    let content = json!({"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}});
    let paths = document["paths"].as_object_mut().into_iter().flat_map(Map::values_mut);
    for operation in paths.filter_map(Value::as_object_mut).flat_map(Map::values_mut) {
        for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
            // OpenAPI requires one.
            if response["description"].is_null() {
                let status = status.parse::<StatusCode>().ok();
                response["description"] = json!(status.and_then(|it| it.canonical_reason()));
            }
        }
        for (status, description) in
            [("4XX", "The request is refused"), ("503", "The log or the registry cannot be used")]
        {
            if operation["responses"][status].is_null() {
                operation["responses"][status] =
                    json!({"description": description, "content": content});
            }
        }
    }
    document
}
