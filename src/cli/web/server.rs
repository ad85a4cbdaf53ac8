//! Takes connections, within limits that hold before anyone has shown the secret.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::daemon::failure::{Failure, Result};

const MOST_CONNECTIONS: usize = 256;
/// Bounds the memory of a connection, roughly. The guard has the exact limits.
const LONGEST_HEAD: usize = 64 << 10;
/// A connection is closed when it has sent no whole request for this long.
const SLOWEST_HEAD: Duration = Duration::from_secs(10);

pub fn serve(listener: std::net::TcpListener, router: Router) -> Result<()> {
    listener.set_nonblocking(true)?;
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build()?.block_on(async {
        let listener = TcpListener::from_std(listener)?;
        let seats = Arc::new(Semaphore::new(MOST_CONNECTIONS));
        loop {
            let seat = seats.clone().acquire_owned().await.map_err(Failure::new)?;
            let Ok((stream, _)) = listener.accept().await else {
                // Out of descriptors: trying again at once would only spin.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(SLOWEST_HEAD)
                .max_buf_size(LONGEST_HEAD)
                .serve_connection(
                    TokioIo::new(stream),
                    TowerToHyperService::new(router.clone()),
                );
            // A browser that hangs up is no fault of the server.
            tokio::spawn(async move { drop((connection.await, seat)) });
        }
    })
}
