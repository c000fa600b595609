//! The framing is held against prost's own encoding.

use bytes::Bytes;
use futures::{FutureExt, stream};
use http_body_util::StreamBody;
use hyper::HeaderMap;
use hyper::body::Frame;
use prost::Message;
use regrow_proto::{PutRequest, Stripe, put_request};
use tonic::body::Body;
use tonic::{Code, Status};

use super::inbound::{Inbound, Received};
use super::message::Carrier;
use super::outbound::encode;

fn framed(message: &[u8]) -> Vec<u8> {
    [&[0], &(message.len() as u32).to_be_bytes()[..], message].concat()
}

fn stripe(data_bytes: usize) -> Stripe {
    let data = (0..data_bytes).map(|at| (at % 251) as u8).collect();
    Stripe { data, disk_bytes: 7, checksum_table: vec![1, 2, 3], ..Stripe::default() }
}

fn body(frames: impl Iterator<Item = Vec<u8>>, status: Option<Status>) -> Body {
    let mut frames: Vec<_> = frames.map(|frame| Frame::data(Bytes::from(frame))).collect();
    if let Some(status) = status {
        let mut trailers = HeaderMap::new();
        status.add_header(&mut trailers).unwrap();
        frames.push(Frame::trailers(trailers));
    }
    Body::new(StreamBody::new(stream::iter(frames.into_iter().map(Ok::<_, Status>))))
}

fn answers<M: Carrier>(bytes: &[u8], status: Option<Status>) -> Inbound<M> {
    Inbound::answers(body([bytes.to_vec()].into_iter(), status))
}

fn next<M: Carrier>(inbound: &mut Inbound<M>) -> Result<Option<Received<M>>, Code> {
    inbound.next().now_or_never().unwrap().map_err(|status| status.code())
}

fn whole(received: Received<Stripe>) -> Stripe {
    Stripe { data: received.payload.unwrap_or_default().join(), ..received.fields }
}

#[test]
fn what_is_sent_is_what_prost_would_send() {
    for length in [0, 1, 127, 128, 40_000, 1 << 20] {
        let stripe = stripe(length);
        assert_eq!(encode(stripe.clone()).concat(), framed(&stripe.encode_to_vec()));
        let put = PutRequest { part: Some(put_request::Part::Data(stripe.data)) };
        assert_eq!(encode(put.clone()).concat(), framed(&put.encode_to_vec()));
    }
}

#[test]
fn a_large_payload_is_copied_in_neither_direction() {
    let sent = stripe(1 << 20);
    let frames = encode(sent.clone()).into_iter().map(|part| Ok::<_, Status>(Frame::data(part)));
    let mut inbound = Inbound::requests(Body::new(StreamBody::new(stream::iter(frames))));
    assert_eq!(whole(next(&mut inbound).unwrap().unwrap()).data.as_ptr(), sent.data.as_ptr());
}

#[test]
fn messages_arrive_whole_however_they_are_cut_into_frames() {
    let sent = [0, 3, 100_000, 200, 70_000, 0].map(stripe);
    let bytes: Vec<u8> = sent.iter().flat_map(|stripe| framed(&stripe.encode_to_vec())).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut rest = &bytes[..];
        let frames = std::iter::from_fn(|| {
            let most = random.choice([8, 300, 120_000]).unwrap();
            let length = random.usize(..most).min(rest.len());
            (!rest.is_empty()).then(|| rest.split_off(..length).unwrap().to_vec())
        });
        let mut inbound = Inbound::answers(body(frames, Some(Status::ok(""))));
        for stripe in &sent {
            assert!(whole(next(&mut inbound).unwrap().unwrap()) == *stripe);
        }
        assert!(next(&mut inbound).unwrap().is_none());
    }
}

#[test]
fn a_split_payload_comes_as_it_arrives_and_other_messages_come_whole() {
    let data = |length| put_request::Part::Data(stripe(length).data);
    let trailer = put_request::Part::Trailer(put_request::Trailer { checksum: Some(7) });
    let sent = [data(100_000), data(0), data(3), data(70_000), trailer.clone()];
    let encoded = |part| framed(&PutRequest { part: Some(part) }.encode_to_vec());
    let bytes: Vec<u8> = sent.into_iter().flat_map(encoded).collect();
    let expected = [100_000, 3, 70_000].map(|length| stripe(length).data).concat();
    for frame_bytes in [1, 2, 7, 5000, 40_000] {
        let frames = bytes.chunks(frame_bytes).map(Vec::from);
        let mut inbound = Inbound::<PutRequest>::requests(body(frames, None));
        inbound.split_payloads();
        let mut received = Vec::new();
        let last = loop {
            let message = next(&mut inbound).unwrap().unwrap();
            let Some(payload) = message.payload else { break message.fields.part };
            assert!(payload.len() <= frame_bytes);
            received.extend(payload.join());
        };
        assert!(received == expected && last == Some(trailer.clone()));
    }
    let mut cut_off =
        Inbound::<PutRequest>::requests(body([bytes[..99].to_vec()].into_iter(), None));
    cut_off.split_payloads();
    assert_eq!(next(&mut cut_off).unwrap().unwrap().payload.unwrap().len(), 90);
    assert_eq!(next(&mut cut_off).unwrap_err(), Code::Internal);
}

#[test]
fn tiny_frames_do_not_become_as_many_pieces() {
    let bytes = framed(&stripe(50_000).encode_to_vec());
    let mut inbound = Inbound::<Stripe>::requests(body(bytes.chunks(1).map(Vec::from), None));
    assert_eq!(next(&mut inbound).unwrap().unwrap().payload.unwrap().slices().count(), 1);
}

#[test]
fn a_payload_need_not_be_the_first_field() {
    let sent = stripe(500);
    let others = Stripe { data: Bytes::new(), ..sent.clone() }.encode_to_vec();
    let data = Stripe { data: sent.data.clone(), ..Stripe::default() }.encode_to_vec();
    let mut inbound = answers(&framed(&[others, data].concat()), None);
    assert_eq!(whole(next(&mut inbound).unwrap().unwrap()), sent);
}

#[test]
fn a_status_with_malformed_details_is_read_without_them() {
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", "5".parse().unwrap());
    trailers.insert("grpc-status-details-bin", "!!!".parse().unwrap());
    let frames = stream::iter([Ok::<_, Status>(Frame::<Bytes>::trailers(trailers))]);
    let mut inbound = Inbound::<Stripe>::answers(Body::new(StreamBody::new(frames)));
    assert_eq!(next(&mut inbound).unwrap_err(), Code::NotFound);
}

#[test]
fn answers_that_break_off_or_make_no_sense_are_errors() {
    let good = framed(&stripe(200).encode_to_vec());
    let fails = |bytes: &[u8], status| next(&mut answers::<Stripe>(bytes, status)).unwrap_err();
    for length in 1..good.len() {
        assert_eq!(fails(&good[..length], Some(Status::ok(""))), Code::Internal);
    }
    assert_eq!(fails(&[], None), Code::Unknown);
    assert_eq!(fails(&good[..9], Some(Status::data_loss(""))), Code::DataLoss);
    assert_eq!(fails(&[1, 0, 0, 0, 0], None), Code::Unimplemented);
    assert_eq!(fails(&[0, 255, 255, 255, 255], None), Code::OutOfRange);
    for message in [&[0x0a][..], &[0x0a, 2, 0], &[0x0a, 0xff], &[0x0a, 0, 0x10]] {
        assert_eq!(fails(&framed(message), None), Code::Internal, "{message:?}");
    }
}
