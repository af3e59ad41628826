//! The routes, and those of them that change something. `web/openapi.json` describes them all.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use arppath_common::rules::MAX_GROUPS;
use arppath_rules::Pipeline;
use arppath_topology::text;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router, middleware};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::entries::{rule_owner, spread_owner};
use super::filter::Filter;
use super::guard::{self, Guard};
use super::intent::{Intent, Spread};
use super::world::World;
use super::{Controller, views};

const MAX_BODY_LEN: usize = 16 << 10;
const MAX_RULES: usize = 4096;
/// How long a request waits for the switches. The controller goes on trying afterwards.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) type Shared = State<Arc<Controller>>;
pub(super) type Answer = Result<(StatusCode, Json<Value>), Refusal>;

#[derive(Debug, Serialize)]
pub(super) struct Refusal {
    #[serde(skip)]
    status: StatusCode,
    pub(super) error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, error: impl Display) -> Self {
        Self { status, error: error.to_string(), field: None }
    }

    pub(super) fn field(field: &str, complaint: impl Display) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            error: format!("{field} {complaint}"),
            field: Some(field.into()),
        }
    }

    pub(super) fn missing(field: &str, complaint: impl Display) -> Self {
        Self { status: StatusCode::NOT_FOUND, ..Self::field(field, complaint) }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

pub(super) fn router(controller: Arc<Controller>, guard: Guard) -> Router {
    let file = |router: Router<_>, (path, kind, text): views::File| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    };
    views::FILES
        .into_iter()
        .fold(Router::new(), file)
        .route("/p4fw/rules", get(list_rules).post(add_rule).delete(remove_rule))
        .route("/p4fw/rules/{id}", delete(remove_rule_by_id))
        .route("/p4fw/deploy", post(deploy).delete(deploy))
        .route("/api/spreads", get(list_spreads).post(spread).delete(spread))
        .route("/api/topology", get(views::topology))
        .route("/api/switches/{name}", get(views::switch))
        .route("/api/trace", post(views::trace))
        .fallback(async || {
            Refusal::new(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json")
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_LEN))
        .layer(middleware::from_fn_with_state(guard, guard::check))
        .with_state(controller)
}

/// The body as a JSON object, whatever its content type says.
pub(super) fn object(body: &Bytes) -> Result<BTreeMap<String, Value>, Refusal> {
    let refuse = |why: &dyn Display| {
        Refusal::new(StatusCode::BAD_REQUEST, format_args!("the body must be a JSON object: {why}"))
    };
    serde_json::from_str(&text::decode(body).map_err(|why| refuse(&why))?)
        .map_err(|why| refuse(&why))
}

impl Controller {
    /// Changes the intent, and waits until each switch that can be reached has had its turn.
    async fn change<T>(&self, edit: impl FnOnce(&mut Intent) -> T) -> Result<T, Refusal> {
        let changed = self.world().intent.change(edit);
        let outcome = changed.map_err(|error| {
            Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, format_args!("{error:#}"))
        })?;
        let (wish, mut news) = (self.wish(), self.news.subscribe());
        self.world().last_change = wish;
        let is_granted = |(): &()| {
            self.world().switches.iter().all(|it| it.granted >= wish || it.client.is_err())
        };
        let _ = timeout(PATIENCE, news.wait_for(is_granted)).await.is_ok();
        Ok(outcome)
    }

    fn progress(&self, owner: &str, status: StatusCode, body: Value) -> (StatusCode, Json<Value>) {
        answer(failures(&self.world(), owner), status, body)
    }
}

/// Adds to `body` which switches are behind. If any is, the status is 202.
fn answer(
    failures: BTreeMap<String, String>,
    status: StatusCode,
    mut body: Value,
) -> (StatusCode, Json<Value>) {
    let status = if failures.is_empty() { status } else { StatusCode::ACCEPTED };
    (body["complete"], body["failures"]) = (failures.is_empty().into(), json!(failures));
    (status, Json(body))
}

/// Why, for each switch that has not done as `owner` needs.
fn failures(world: &World, owner: &str) -> BTreeMap<String, String> {
    let why = |it: &super::Switch| match &it.client {
        Err(why) => Some(format!("unreachable: {why}")),
        Ok(_) => it
            .refusals
            .get(owner)
            .cloned()
            .or((it.granted < world.last_change).then(|| "it has not answered yet".into())),
    };
    world.switches.iter().filter_map(|switch| Some((switch.name.clone(), why(switch)?))).collect()
}

fn rule_body(id: u32, filter: &Filter) -> Value {
    let (words, priority) = filter.describe();
    json!({ "id": id, "fields": filter, "words": words, "priority": priority })
}

async fn list_rules(State(controller): Shared) -> Json<Vec<Value>> {
    let rules = controller.world().intent.rules.clone();
    Json(
        rules
            .iter()
            .map(|(&id, filter)| {
                controller.progress(&rule_owner(id), StatusCode::OK, rule_body(id, filter)).1.0
            })
            .collect(),
    )
}

/// The rule with the same match and priority, whatever its action.
fn find_rule(controller: &Controller, filter: &Filter) -> Option<u32> {
    let identity = |filter: &Filter| {
        let (words, priority) = filter.describe();
        (words.split_once(' ').map(|(_, rest)| rest.to_owned()), priority)
    };
    let wanted = identity(filter);
    controller
        .world()
        .intent
        .rules
        .iter()
        .find(|(_, other)| identity(other) == wanted)
        .map(|(&id, _)| id)
}

async fn add_rule(State(controller): Shared, body: Bytes) -> Answer {
    let filter = Filter(object(&body)?);
    filter.rules()?;
    let known = find_rule(&controller, &filter);
    if known.is_none() && controller.world().intent.rules.len() >= MAX_RULES {
        return Err(Refusal::new(
            StatusCode::CONFLICT,
            format_args!("there are {MAX_RULES} rules already"),
        ));
    }
    let add = |intent: &mut Intent| {
        let id = known.unwrap_or_else(|| intent.new_id());
        intent.rules.insert(id, filter.clone());
        id
    };
    let id = controller.change(add).await?;
    Ok(controller.progress(
        &rule_owner(id),
        if known.is_some() { StatusCode::OK } else { StatusCode::CREATED },
        rule_body(id, &filter),
    ))
}

async fn remove_rule(State(controller): Shared, body: Bytes) -> Answer {
    let filter = Filter(object(&body)?);
    filter.rules()?;
    let id = find_rule(&controller, &filter)
        .ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "no rule has these fields"))?;
    remove_rule_by_id(State(controller), Path(id.to_string())).await
}

async fn remove_rule_by_id(State(controller): Shared, Path(id): Path<String>) -> Answer {
    let id = id.parse().ok().filter(|id| controller.world().intent.rules.contains_key(id));
    let id = id.ok_or_else(|| Refusal::missing("id", "is not that of a rule"))?;
    controller.change(|intent| intent.rules.remove(&id)).await?;
    Ok(controller.progress(&rule_owner(id), StatusCode::OK, json!({ "id": id })))
}

async fn deploy(State(controller): Shared, method: Method, body: Bytes) -> Answer {
    let given = match object(&body) {
        Ok(fields) => ["switch", "name", "deviceId"]
            .iter()
            .find_map(|&key| fields.get(key))
            .map(Value::to_string),
        Err(_) => text::decode(&body).ok(),
    };
    let given = given.map(|it| it.trim().trim_matches('"').to_owned()).filter(|it| !it.is_empty());
    let given = given.ok_or_else(|| Refusal::field("switch", "must name a switch"))?;
    let index = views::find_switch(&controller.world(), &given)
        .ok_or_else(|| Refusal::missing("switch", format_args!("{given:?} is not known")))?;
    let name = controller.world().switches[index].name.clone();
    let pipeline = if method == Method::POST { Pipeline::AclHybrid } else { Pipeline::Hybrid };
    controller.change(|intent| intent.pipelines.insert(name.clone(), pipeline)).await?;
    let mut failures = failures(&controller.world(), "");
    failures.retain(|switch, _| *switch == name);
    Ok(answer(failures, StatusCode::OK, json!({ "switch": name, "pipeline": pipeline })))
}

async fn list_spreads(State(controller): Shared) -> Json<Vec<Value>> {
    let spreads = controller.world().intent.spreads.clone();
    Json(
        spreads
            .iter()
            .map(|(&id, spread)| {
                controller.progress(&spread_owner(id), StatusCode::OK, json!(spread)).1.0
            })
            .collect(),
    )
}

async fn spread(State(controller): Shared, method: Method, body: Bytes) -> Answer {
    let fields = object(&body)?;
    // One that is listed can be removed as it is listed, even if its hosts have gone.
    let listed = serde_json::from_value(json!(fields))
        .ok()
        .filter(|it| controller.world().intent.spreads.values().any(|known| known == it));
    let spread = match listed {
        Some(spread) => spread,
        None => Spread::new(views::host_pair(&controller, &fields).await?),
    };
    let warm_up = controller.world().warm_up();
    tokio::time::sleep(warm_up).await;
    // Nothing waits from here until the change, so no other request can take the same id.
    let spreads = controller.world().intent.spreads.clone();
    let known = spreads.iter().find(|(_, it)| **it == spread).map(|(&id, _)| id);
    // Each takes two entries of `ecmp`, which its id picks.
    let free = (0..MAX_GROUPS as u32 / 4).find(|id| !spreads.contains_key(id));
    let id = match (method == Method::POST, known) {
        (true, _) => known.or(free).ok_or_else(|| {
            Refusal::new(StatusCode::CONFLICT, "there is no room for another spread")
        })?,
        (false, _) => known.ok_or_else(|| Refusal::missing("src", "and dst are not spread"))?,
    };
    controller
        .change(|intent| {
            if method == Method::POST {
                intent.spreads.insert(id, spread.clone())
            } else {
                intent.spreads.remove(&id)
            }
        })
        .await?;
    Ok(controller.progress(&spread_owner(id), StatusCode::OK, json!(spread)))
}
