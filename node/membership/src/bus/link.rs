//! One link, from its connection to its end.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, io};

use bytes::{Buf, BytesMut};
use slotwise_cluster::wire::{self, Frame, FrameType, PublishHead, WireError};
use slotwise_cluster::{Body, Header, Input, LinkId, Message};
use slotwise_memory as memory;
use slotwise_memory::{Charge, Purpose};
use slotwise_runtime::net::TcpStream;
use slotwise_runtime::select;
use slotwise_runtime::sync::{Mutex, mpsc, watch};
use slotwise_runtime::task::yield_now;
use slotwise_runtime::time::{Instant, timeout};
use slotwise_types::NodeId;

use super::transport::{LinkReader, LinkWriter, SetupError, Side, Transport};
use crate::Membership;
use crate::outbox::{LARGE_MESSAGE, Outbox};
use crate::secret::BusSecrets;

/// For TLS and the secret together: an unauthenticated peer must not keep its socket.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A heartbeat waits for about this many bytes of publications, beyond the kernel's buffer.
const WRITE_SIZE: usize = 64 * 1024;
/// Publications that one link delivers before the other tasks of the bus have their turn.
const DELIVERY_BURST: usize = 64;
const SIGN_OF_LIFE_INTERVAL: Duration = Duration::from_millis(100);
/// At most one warning in this time: peers try again several times a second, and would fill the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

pub enum LinkEvent {
    Accepted(TcpStream),
    Input(Input),
}

/// What all links share.
pub struct LinkContext {
    pub membership: &'static Membership,
    pub events: mpsc::Sender<LinkEvent>,
    pub secrets: watch::Sender<Option<BusSecrets>>,
    pub last_warning: Mutex<Option<Instant>>,
}

impl LinkContext {
    pub async fn report(&self, input: Input) {
        // The driver runs as long as the process.
        let _ = self.events.send(LinkEvent::Input(input)).await;
    }

    pub fn warn_sparingly(&self, warning: fmt::Arguments) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{warning}");
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum PeerError {
    #[error(transparent)]
    Broken(#[from] io::Error),
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error("it did not finish its handshake in time")]
    HandshakeTimeout,
    #[error("a frame was refused: {0}")]
    Frame(#[from] WireError),
    #[error("its secret is no longer accepted")]
    SecretWithdrawn,
}

pub async fn dial(
    context: &'static LinkContext,
    id: LinkId,
    peer: SocketAddr,
    outbox: Arc<Outbox>,
) {
    match slotwise_net::dial(&context.membership.engine.config.snapshot(), peer).await {
        Ok(socket) => {
            let link = LinkTask { context, id, outbox };
            link.run(socket, peer, Side::Dialer, Input::Connected(id)).await;
        }
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            context.report(Input::Refused(id)).await;
        }
        Err(error) => {
            tracing::debug!("Cannot connect to the bus at {peer}: {error}");
            context.report(Input::Closed(id)).await;
        }
    }
}

pub async fn accept(
    context: &'static LinkContext,
    id: LinkId,
    socket: TcpStream,
    outbox: Arc<Outbox>,
) {
    let (Ok(peer), Ok(local)) = (socket.peer_addr(), socket.local_addr()) else {
        return context.report(Input::Closed(id)).await;
    };
    let (peer_ip, local_ip) = (peer.ip().to_canonical(), local.ip().to_canonical());
    let accepted = Input::Accepted { link: id, peer_ip, local_ip };
    LinkTask { context, id, outbox }.run(socket, peer, Side::Acceptor, accepted).await;
}

struct LinkTask {
    context: &'static LinkContext,
    id: LinkId,
    outbox: Arc<Outbox>,
}

impl LinkTask {
    async fn run(&self, socket: TcpStream, peer: SocketAddr, side: Side, opened: Input) {
        let Err(end) = self.exchange(socket, side, opened).await;
        if matches!(end, PeerError::Frame(_)) {
            self.context.membership.traffic.malformed_frames.fetch_add(1, Relaxed);
        }
        match end {
            PeerError::Broken(ref error) | PeerError::Setup(SetupError::Socket(ref error))
                if error.kind() != io::ErrorKind::InvalidData =>
            {
                tracing::debug!("The bus link with {peer} ended: {end}");
            }
            _ => {
                self.context.warn_sparingly(format_args!("Closing the bus link with {peer}: {end}"))
            }
        }
        self.context.report(Input::Closed(self.id)).await;
    }

    async fn exchange(
        &self,
        socket: TcpStream,
        side: Side,
        opened: Input,
    ) -> Result<Infallible, PeerError> {
        let mut secrets = self.context.secrets.subscribe();
        let current = secrets.borrow().clone();
        let setup =
            timeout(HANDSHAKE_TIMEOUT, Transport::set_up(self.context, socket, side, current));
        let Transport { reader, writer, secret } =
            setup.await.map_err(|_| PeerError::HandshakeTimeout)??;
        self.context.report(opened).await;
        let withdrawn = async {
            let outdated = |secrets: &Option<BusSecrets>| match (secrets, &secret) {
                (Some(secrets), Some(secret)) => !secrets.contains(secret),
                (Some(_), None) => true,
                (None, _) => false,
            };
            drop(secrets.wait_for(outdated).await);
        };
        select! {
            end = self.read(reader) => end,
            end = self.write(writer) => end,
            () = withdrawn => Err(PeerError::SecretWithdrawn),
        }
    }

    async fn read(&self, mut reader: LinkReader) -> Result<Infallible, PeerError> {
        let (mut received, mut charge) = (BytesMut::new(), Charge::new(Purpose::Copies, 0));
        let mut inbox = Inbox { link: self, sender: None, delivered: 0, last_sign_of_life: None };
        loop {
            reader.receive(&mut received).await?;
            charge.set(received.capacity() + reader.capacity());
            while let Some(len) = wire::frame_len(&received, inbox.max_content_len())? {
                if let Some(frame) = received.get(..len) {
                    inbox.take(wire::decode(frame)?).await;
                    received.advance(len);
                } else if len >= LARGE_MESSAGE {
                    self.read_large(&mut reader, &mut received, len, &mut inbox).await?;
                } else {
                    break;
                }
            }
        }
    }

    /// Reads the rest of a frame into a buffer of its own. One that does not fit under
    /// `memory-limit` is skipped, so that the heartbeats and votes behind it still arrive.
    async fn read_large(
        &self,
        reader: &mut LinkReader,
        received: &mut BytesMut,
        len: usize,
        inbox: &mut Inbox<'_>,
    ) -> Result<(), PeerError> {
        let (mut frame, mut charge) = (Some(Vec::new()), Charge::new(Purpose::Copies, 0));
        let mut missing = len;
        loop {
            let piece = &received[..missing.min(received.len())];
            frame = frame.and_then(|frame| append_if_room(frame, piece, len));
            charge.set(frame.as_ref().map_or(0, Vec::capacity));
            missing -= piece.len();
            received.advance(piece.len());
            if missing == 0 {
                break;
            }
            reader.receive(received).await?;
        }
        match frame {
            Some(frame) => inbox.take(wire::decode(&frame)?).await,
            None => {
                self.context.membership.traffic.dropped_publications.fetch_add(1, Relaxed);
                self.context.warn_sparingly(format_args!(
                    "Dropping a bus message of {len} bytes: memory-limit has no room for it"
                ));
            }
        }
        Ok(())
    }

    async fn write(&self, mut writer: LinkWriter) -> Result<Infallible, PeerError> {
        let membership = self.context.membership;
        loop {
            let (mut batch, publications) = self.outbox.take(WRITE_SIZE, wire::HEADER_LEN).await;
            // A batch of publications grows to twice `WRITE_SIZE` at most.
            let growth = if publications.is_empty() { 0 } else { 2 * WRITE_SIZE };
            let _charge = Charge::new(Purpose::Copies, batch.capacity() + growth);
            let (recipients, light) = (membership.recipients.load_full(), self.outbox.is_light());
            for publication in publications {
                let (sharded, channel, payload) =
                    (publication.sharded, &publication.channel, &publication.payload);
                let header = (!light).then_some(&recipients.header);
                let (channel_len, payload_len) = (channel.len(), payload.len());
                PublishHead { header, sharded, channel_len, payload_len }.append_to(&mut batch);
                // In pieces, so that a large message is not copied whole for each link.
                for piece in channel.chunks(WRITE_SIZE).chain(payload.chunks(WRITE_SIZE)) {
                    batch.extend_from_slice(piece);
                    if batch.len() >= WRITE_SIZE {
                        self.flush(&mut writer, &mut batch).await?;
                    }
                }
                membership.traffic.sent.count(publication_kind(sharded));
            }
            self.flush(&mut writer, &mut batch).await?;
        }
    }

    async fn flush(&self, writer: &mut LinkWriter, batch: &mut Vec<u8>) -> io::Result<()> {
        writer.send(batch).await?;
        batch.clear();
        self.outbox.note_progress();
        yield_now().await;
        Ok(())
    }
}

/// The receiving side of a link.
struct Inbox<'a> {
    link: &'a LinkTask,
    /// Whoever last sent a full header.
    sender: Option<NodeId>,
    delivered: usize,
    last_sign_of_life: Option<Instant>,
}

impl Inbox<'_> {
    async fn take(&mut self, frame: Frame<'_>) {
        let context = self.link.context;
        match frame {
            Frame::Control(message) => {
                context.membership.traffic.received.count(FrameType::of(&message.body));
                self.sender = Some(message.header.sender);
                context.report(Input::Received(self.link.id, message.into())).await;
            }
            Frame::Publication { header, sharded, channel, payload } => {
                context.membership.traffic.received.count(publication_kind(sharded));
                if let Some(header) = header {
                    self.note_sign_of_life(header).await;
                }
                if self.is_from_member() {
                    let pubsub = &context.membership.engine.pubsub;
                    match sharded {
                        true => pubsub.deliver_shard(channel, payload),
                        false => pubsub.deliver(channel, payload),
                    };
                }
                self.delivered += 1;
                if self.delivered.is_multiple_of(DELIVERY_BURST) {
                    yield_now().await;
                }
            }
        }
    }

    /// Redis queues its heartbeats behind its publications. During a flood they come late, so a
    /// publication also counts as a sign of life.
    async fn note_sign_of_life(&mut self, header: Header) {
        self.sender = Some(header.sender);
        if self.last_sign_of_life.is_none_or(|last| last.elapsed() >= SIGN_OF_LIFE_INTERVAL) {
            self.last_sign_of_life = Some(Instant::now());
            let body = Body::Publish { channel: Vec::new(), payload: Vec::new() };
            let message = Message { header, body, status: None };
            self.link.context.report(Input::Received(self.link.id, message.into())).await;
        }
    }

    fn is_from_member(&self) -> bool {
        let routes = self.link.context.membership.routes.load();
        self.sender.is_some_and(|sender| routes.view.node(sender).is_some())
    }

    /// A member may pass on any request that a client could send here.
    fn max_content_len(&self) -> usize {
        let config = self.link.context.membership.engine.config.load();
        let for_members = config.client_query_buffer_limit.max(wire::MAX_CONTROL_FRAME_LEN);
        if self.is_from_member() { for_members } else { wire::MAX_CONTROL_FRAME_LEN }
    }
}

/// The buffer grows with what has arrived, so a length that a peer only claims takes no memory.
fn append_if_room(mut frame: Vec<u8>, piece: &[u8], len: usize) -> Option<Vec<u8>> {
    let needed = frame.len() + piece.len();
    if needed > frame.capacity() {
        // Beside the rest of it, a subscriber's copy must fit.
        if memory::available() < len.saturating_mul(2) - frame.len() {
            return None;
        }
        frame.reserve_exact((needed + LARGE_MESSAGE.max(needed / 8)).min(len) - frame.len());
    }
    frame.extend_from_slice(piece);
    Some(frame)
}

fn publication_kind(sharded: bool) -> FrameType {
    if sharded { FrameType::PUBLISH_SHARD } else { FrameType::PUBLISH }
}
