//! Which address leads to which page, and the headers that every answer carries.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Form, FromRequest, Query, Request, State};
use axum::http::header::{self, HeaderName};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get};
use maud::Markup;

use super::content;
use super::download;
use super::guard::{Guard, Verdict};
use super::link::Asked;
use super::pages::{
    changes, compare, file, folder, frame, health, restore, search, timeline, usage,
};
use super::problem::{Problem, Result};
use super::site::Site;

const LONGEST_FORM: usize = 32 << 10;
const SLOWEST_FORM: Duration = Duration::from_secs(10);
const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; media-src 'self'; \
         frame-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    // What has been forgotten or closed must not live on in a browser's cache.
    ("cache-control", "no-store"),
];

type Page = fn(&Site, &Asked) -> Result<Markup>;
type Route = MethodRouter<Arc<Site>>;

#[derive(Clone, Copy)]
enum Pace {
    Quick,
    Slow,
}

pub fn router(site: Arc<Site>, guard: Arc<Guard>) -> Router {
    let routes = [
        ("", get(async || Redirect::to("folder"))),
        ("folder", page(folder::page, Pace::Quick)),
        ("file", page(file::page, Pace::Quick)),
        ("compare", page(compare::page, Pace::Quick)),
        ("changes", page(changes::page, Pace::Quick)),
        ("health", page(health::page, Pace::Quick)),
        ("restored", page(restore::result, Pace::Quick)),
        ("timeline", page(timeline::page, Pace::Slow)),
        ("usage", page(usage::page, Pace::Slow)),
        ("search", page(search::page, Pace::Slow)),
        (
            "restore",
            page(restore::preview, Pace::Slow).post(start_restore),
        ),
        ("preview", bytes(true)),
        ("download", bytes(false)),
    ];
    let mut router = Router::new()
        .route(
            "/assets/style.css",
            asset("text/css; charset=utf-8", include_str!("assets/style.css")),
        )
        .route(
            "/assets/script.js",
            asset(
                "text/javascript; charset=utf-8",
                include_str!("assets/script.js"),
            ),
        )
        .route(
            "/assets/icon.svg",
            asset("image/svg+xml", include_str!("assets/icon.svg")),
        );
    for (name, route) in routes {
        router = router.route(&format!("{}{name}", guard.prefix), route);
    }
    router
        .fallback(async || refusal(None, Problem::absent("There is no page at this address.")))
        .layer(DefaultBodyLimit::max(LONGEST_FORM))
        .layer(middleware::from_fn_with_state(guard, admit))
        .with_state(site)
}

async fn admit(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.judge(request.method(), request.uri(), request.headers()) {
        Ok(Verdict::Pass) => next.run(request).await,
        Ok(Verdict::Welcome { cookie, address }) => {
            let cookie = [(header::SET_COOKIE, cookie)];
            // After a link on another site, a browser would follow a redirect without the strict cookie.
            match request
                .headers()
                .get("sec-fetch-site")
                .is_some_and(|it| it == "cross-site")
            {
                true => (cookie, Html(frame::forward(&address).0)).into_response(),
                false => (cookie, Redirect::to(&address)).into_response(),
            }
        }
        Err(problem) => refusal(None, problem),
    };
    for (name, value) in HEADERS {
        let entry = response.headers_mut().entry(HeaderName::from_static(name));
        entry.or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Without a site, it tells nothing about the store.
fn refusal(site: Option<&Site>, problem: Problem) -> Response {
    (problem.status, Html(frame::problem(site, &problem).0)).into_response()
}

fn asked(uri: &Uri) -> Result<Asked> {
    let query = Query::try_from_uri(uri).map(|Query(asked)| asked);
    query.map_err(|error| Problem::bad(error.body_text()))
}

fn asset(kind: &'static str, text: &'static str) -> Route {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "max-age=300"),
    ];
    get(async move || (headers, Bytes::from_static(text.as_bytes())))
}

fn page(render: Page, pace: Pace) -> Route {
    get(async move |State(site): State<Arc<Site>>, uri: Uri| {
        let workers = match pace {
            Pace::Quick => &site.quick,
            Pace::Slow => &site.slow,
        };
        let shared = site.clone();
        match workers.run(move || render(&shared, &asked(&uri)?)).await {
            Ok(page) => Html(page.0).into_response(),
            Err(problem) => refusal(Some(&site), problem),
        }
    })
}

fn bytes(is_preview: bool) -> Route {
    get(
        async move |State(site): State<Arc<Site>>, uri: Uri, headers: HeaderMap| {
            let shared = site.clone();
            let open = move || {
                let asked = asked(&uri)?;
                let target = shared.target(&asked.path()?)?;
                let content = content::State::asked(&target, &asked)?.open(&target)?;
                download::respond(content, is_preview, &headers)
            };
            (site.quick.run(open).await).unwrap_or_else(|problem| refusal(Some(&site), problem))
        },
    )
}

async fn start_restore(State(site): State<Arc<Site>>, request: Request) -> Response {
    let form = tokio::time::timeout(SLOWEST_FORM, Form::<Asked>::from_request(request, &()));
    let shared = site.clone();
    let started = match form.await {
        Ok(Ok(Form(asked))) => {
            site.quick
                .run(move || restore::start(&shared, &asked))
                .await
        }
        Ok(Err(error)) => Err(Problem::new(error.status(), error.body_text())),
        Err(_) => Err(Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "The form did not arrive within ten seconds.",
        )),
    };
    match started {
        Ok(result) => Redirect::to(&result.to_string()).into_response(),
        Err(problem) => refusal(Some(&site), problem),
    }
}
