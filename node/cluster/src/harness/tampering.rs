//! Losing and forging single frames, to script a race that random faults seldom reach.

use super::{Harness, HostId};
use crate::{Input, LinkId, Message, Millis};

/// Longer than any node leaves a peer without a frame.
const FRAME_LIMIT: Millis = 60_000;

pub struct SentFrame {
    pub from: HostId,
    pub to: HostId,
    pub message: Message,
}

type Filter = Box<dyn Fn(HostId, HostId, &Message) -> bool>;

#[derive(Default)]
pub(super) struct Tampering {
    pub filter: Option<Filter>,
    lost: Vec<SentFrame>,
    /// Every frame that is sent, while this is `Some`.
    capture: Option<Vec<SentFrame>>,
}

impl Tampering {
    /// Says whether the frame goes on its way.
    pub fn passes(&mut self, from: HostId, to: HostId, message: &Message) -> bool {
        let frame = || SentFrame { from, to, message: message.clone() };
        if let Some(capture) = &mut self.capture {
            capture.push(frame());
        }
        let is_lost = self.filter.as_ref().is_some_and(|filter| filter(from, to, message));
        self.lost.extend(is_lost.then(frame));
        !is_lost
    }
}

impl Harness {
    /// Loses each frame for which `filter(from, to, message)` holds, until the next filter or
    /// [`Self::heal`]. Its link stays up.
    pub fn lose_frames(&mut self, filter: impl Fn(HostId, HostId, &Message) -> bool + 'static) {
        self.tampering.filter = Some(Box::new(filter));
        self.tampering.lost.clear();
    }

    /// Those that the latest filter has caught.
    pub fn lost_frames(&self) -> &[SentFrame] {
        &self.tampering.lost
    }

    /// Runs until `from` sends `to` a frame, and returns a copy that counts as the later of the two.
    pub fn next_frame(&mut self, from: HostId, to: HostId) -> Message {
        for _ in 0..FRAME_LIMIT {
            let sent = self.capture(|harness| harness.run_for(1));
            if let Some(mut frame) = sent.into_iter().rfind(|it| (it.from, it.to) == (from, to)) {
                frame.message.status.iter_mut().for_each(|status| status.sequence += 1);
                return frame.message;
            }
        }
        self.fail(&format!("host {from} sends host {to} nothing"))
    }

    /// Gives `to` a frame on its outbound link to `from` if it is a pong, and on its inbound link
    /// otherwise. Returns what `to` sends back at once.
    pub fn inject(&mut self, from: HostId, to: HostId, message: Message) -> Vec<Message> {
        let is_pong = matches!(message.body, crate::Body::Pong(_));
        let link = self.link(to, from, is_pong);
        let sent = self.capture(|harness| harness.input(to, Input::Received(link, message.into())));
        sent.into_iter().filter(|frame| frame.to == from).map(|frame| frame.message).collect()
    }

    pub(super) fn link(&self, host: HostId, peer: HostId, outbound: bool) -> LinkId {
        let link = self.hosts[host].process.as_ref().and_then(|process| {
            if outbound {
                // It may still be connecting, so only the node knows whom it is for.
                let links =
                    process.cluster.links().into_iter().filter(|it| it.node == self.id(peer));
                links.map(|it| it.link).find(|link| matches!(link, LinkId::Outbound(_)))
            } else {
                let links = process.connections.iter().filter(|(_, it)| it.leads_to(peer));
                links.map(|(&link, _)| link).rfind(|link| matches!(link, LinkId::Inbound(_)))
            }
        });
        link.unwrap_or_else(|| self.fail(&format!("host {host} has no such link with {peer}")))
    }

    fn capture(&mut self, act: impl FnOnce(&mut Self)) -> Vec<SentFrame> {
        self.tampering.capture = Some(Vec::new());
        act(self);
        self.tampering.capture.take().unwrap_or_default()
    }
}
