//! Ends a call when its deadline passes.
//!
//! tonic's server would answer `CANCELLED`, and only if the answer had not begun.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::{HeaderMap, Response};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tonic::body::Body;

use super::framing::Position;

type Frames = Vec<Result<Frame<Bytes>, Status>>;

#[derive(Clone, Copy)]
pub struct Deadline(Instant);

impl Deadline {
    /// A timeout that makes no sense counts as none.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let timeout = parse_timeout(headers.get("grpc-timeout")?.to_str().ok()?)?;
        Instant::now().checked_add(timeout).map(Self)
    }

    /// The body of a request fails when the time is up, which ends any task that has taken it over.
    pub fn guard(self, body: Body) -> Body {
        Body::new(StreamBody::new(stream::try_unfold(body, move |mut body| async move {
            let frame = self.run(body.frame()).await.ok_or_else(exceeded)?.transpose()?;
            Ok::<_, Status>(frame.map(|frame| (frame, body)))
        })))
    }

    /// Drops `answer`, or later the body that it gives, when the time is up.
    pub async fn enforce(self, answer: impl Future<Output = Response<Body>>) -> Response<Body> {
        match self.run(answer).await {
            None => exceeded().into_http(),
            // A call that fails before its first message has its status among the headers.
            Some(response) if response.headers().contains_key(Status::GRPC_STATUS) => response,
            Some(response) => response.map(|body| self.limit(body)),
        }
    }

    /// Work that is late already is not begun.
    async fn run<T>(self, work: impl Future<Output = T>) -> Option<T> {
        if Instant::now() >= self.0 {
            return None;
        }
        tokio::select! {
            biased;
            () = sleep_until(self.0) => None,
            outcome = work => Some(outcome),
        }
    }

    /// A task reads `body`, since nothing would poll it while the client does not read.
    fn limit(self, body: Body) -> Body {
        let (sender, receiver) = mpsc::channel(1);
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            if self.run(forward(body, &sender)).await.is_none() {
                let mut trailers = HeaderMap::new();
                exceeded().add_header(&mut trailers).expect("its message is escaped");
                sender.send(vec![Ok(Frame::trailers(trailers))]).await.ok();
            }
        }));
        let messages = stream::unfold((receiver, task), |(mut receiver, task)| async {
            Some((stream::iter(receiver.recv().await?), (receiver, task)))
        });
        Body::new(StreamBody::new(messages.flatten()))
    }
}

/// Sends only whole messages. After half of one, some clients report that and not the status.
async fn forward(mut body: Body, sender: &mpsc::Sender<Frames>) {
    let mut position = Position::default();
    while let Ok(room) = sender.reserve().await {
        let mut frames = Frames::new();
        while frames.is_empty() || !position.is_between_messages() {
            let frame = body.frame().await;
            let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
            let is_last = data.inspect(|data| position.advance(data)).is_none();
            frames.extend(frame);
            if is_last {
                return room.send(frames);
            }
        }
        room.send(frames);
    }
}

fn exceeded() -> Status {
    Status::deadline_exceeded("the call's deadline has passed")
}

fn parse_timeout(text: &str) -> Option<Duration> {
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_a_count_and_a_unit() {
        for text in ["1H", "60M", "3600S", "3600000m", "3600000000u"] {
            assert_eq!(parse_timeout(text), Some(Duration::from_secs(3600)));
        }
        assert_eq!(parse_timeout("0n"), Some(Duration::ZERO));
        for text in ["", "S", "5", "5s", "-5S", "1.5S", "99999999999999999999H"] {
            assert_eq!(parse_timeout(text), None, "{text}");
        }
    }

    #[tokio::test]
    async fn an_answer_that_nobody_reads_is_dropped_and_ends_after_a_whole_message() {
        let (alive, dropped) = tokio::sync::oneshot::channel::<()>();
        let frames: [&[u8]; 4] = [&[0, 0, 0, 0, 1], &[7], &[0, 0, 0, 0, 2], &[7]];
        let frames = stream::iter(frames).chain(stream::pending()).map(move |data| {
            let _held = &alive;
            Ok::<_, Status>(Frame::data(Bytes::from_static(data)))
        });
        let deadline = Deadline(Instant::now() + Duration::from_millis(200));
        let body = deadline.limit(Body::new(StreamBody::new(frames)));
        dropped.await.unwrap_err();
        let answer = body.collect().await.unwrap();
        assert_eq!(answer.trailers().unwrap()[Status::GRPC_STATUS], "4");
        // On a busy machine the time may be up before the first message.
        assert!(matches!(answer.to_bytes()[..], [] | [0, 0, 0, 0, 1, 7]));
    }
}
