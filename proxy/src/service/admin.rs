//! `/metrics`, `/healthz` and `/readyz`. The agent can reach them, so they change and reveal nothing.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;

pub trait Observable: Send + Sync + 'static {
    /// What stands between this process and being ready.
    fn pending(&self) -> Vec<String>;
    fn metrics(&self) -> impl Future<Output = String> + Send;
}

pub fn router<T: Observable>(process: Arc<T>) -> Router {
    let metrics = |State(process): State<Arc<T>>| async move {
        ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], process.metrics().await)
    };
    let ready = |State(process): State<Arc<T>>| async move {
        match process.pending().as_slice() {
            [] => (StatusCode::OK, "ready\n".to_owned()),
            pending => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {}\n", pending.join("; ")))
            }
        }
    };
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .with_state(process)
}
