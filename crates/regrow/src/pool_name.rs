//! Takes the name of a pool as it was meant, with or without spaces and quotes around it.

use regrow_client::{Client, ErrorKind};
use regrow_types::tidy;

/// The pool that `name` stands for: one of just that name if there is one, or else its tidy form.
pub async fn meant<'a>(client: &Client, name: &'a str) -> &'a str {
    if name == tidy(name) || tidy(name).is_empty() {
        return name;
    }
    // Every role that may use a pool may list its objects, and not every one may list the pools.
    match client.in_pool(name).list("", None).await {
        Err(error) if error.kind() == ErrorKind::NotFound => tidy(name),
        _ => name,
    }
}
