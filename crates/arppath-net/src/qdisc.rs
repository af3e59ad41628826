//! Queueing disciplines and tc filters.

use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_ECHO, NLM_F_REPLACE, Nla};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::{
    TcAttribute, TcFilterBpfOption, TcHandle, TcMessage, TcOption, TcQdiscFqCodelOption,
};

use crate::Network;

/// Disciplines that hold frames back on purpose, as opposed to the kernel's defaults.
const SHAPERS: [&str; 6] = ["htb", "tbf", "netem", "hfsc", "cake", "cbq"];

fn message(index: u32, parent: TcHandle, attributes: Vec<TcAttribute>) -> TcMessage {
    let mut message = TcMessage::with_index(index.cast_signed());
    (message.header.parent, message.attributes) = (parent, attributes);
    message
}

fn kind(message: &TcMessage) -> Option<&str> {
    message
        .attributes
        .iter()
        .find_map(|it| if let TcAttribute::Kind(kind) = it { Some(&**kind) } else { None })
}

/// A discipline whose limit cannot be read is taken to hold the usual 1,000 frames.
fn fullness(qdisc: &TcMessage) -> Option<f64> {
    let (frames, bytes) = held(qdisc).filter(|&(frames, _)| frames > 0)?;
    let options = qdisc
        .attributes
        .iter()
        .filter_map(|it| if let TcAttribute::Options(options) = it { Some(options) } else { None });
    let mut raw = Vec::new();
    for option in options.flatten() {
        match option {
            TcOption::FqCodel(TcQdiscFqCodelOption::Limit(limit)) => {
                return Some(f64::from(frames) / f64::from(*limit));
            }
            other if raw.is_empty() => {
                raw.resize(other.value_len(), 0);
                other.emit_value(&mut raw);
            }
            _ => {}
        }
    }
    // Where each kind's options have their limit.
    let (held, at) = match kind(qdisc)? {
        "pfifo" | "pfifo_head_drop" => (frames, 0),
        "bfifo" => (bytes, 0),
        "netem" => (frames, 4),
        "tbf" => (bytes, 4 + 24),
        _ => (frames, usize::MAX),
    };
    let limit =
        raw.get(at..).and_then(|rest| rest.first_chunk().copied()).map_or(1000, u32::from_ne_bytes);
    Some(f64::from(held) / f64::from(limit.max(1)))
}

/// How many frames a discipline holds, and how many bytes.
fn held(qdisc: &TcMessage) -> Option<(u32, u32)> {
    let counts = |it: &TcAttribute| {
        if let TcAttribute::Stats(it) = it { Some((it.qlen, it.backlog)) } else { None }
    };
    qdisc.attributes.iter().find_map(counts)
}

impl Network {
    /// The interface index and kind of every queueing discipline.
    pub fn qdiscs(&self) -> io::Result<Vec<(u32, String)>> {
        let replies = self.netlink.dump(Message::GetQueueDiscipline(TcMessage::default()))?;
        let describe = |reply| match reply {
            Message::NewQueueDiscipline(qdisc) => {
                Some((qdisc.header.index.cast_unsigned(), kind(&qdisc)?.to_owned()))
            }
            _ => None,
        };
        Ok(replies.into_iter().filter_map(describe).collect())
    }

    /// The interface index of every queueing discipline that holds frames, and how full it is, from 0 to 1.
    pub fn backlogs(&self) -> io::Result<Vec<(u32, f64)>> {
        let replies = self.netlink.dump(Message::GetQueueDiscipline(TcMessage::default()))?;
        let backlog = |reply| match reply {
            Message::NewQueueDiscipline(qdisc) => {
                Some((qdisc.header.index.cast_unsigned(), fullness(&qdisc)?))
            }
            _ => None,
        };
        Ok(replies.into_iter().filter_map(backlog).collect())
    }

    /// The interface index of every queueing discipline, and how many frames it holds.
    pub fn queue_lengths(&self) -> io::Result<Vec<(u32, u32)>> {
        let replies = self.netlink.dump(Message::GetQueueDiscipline(TcMessage::default()))?;
        let length = |reply| match reply {
            Message::NewQueueDiscipline(qdisc) => {
                Some((qdisc.header.index.cast_unsigned(), held(&qdisc)?.0))
            }
            _ => None,
        };
        Ok(replies.into_iter().filter_map(length).collect())
    }

    /// The interface index and kind of every shaper.
    pub fn shapers(&self) -> io::Result<Vec<(u32, String)>> {
        Ok(self
            .qdiscs()?
            .into_iter()
            .filter(|(_, kind)| SHAPERS.contains(&kind.as_str()))
            .collect())
    }

    /// Whether an interface has a discipline that ingress filters can go in.
    pub fn has_ingress_qdisc(&self, index: u32) -> io::Result<bool> {
        Ok(self.ingress_qdisc(index)?.is_some_and(|kind| kind == "clsact" || kind == "ingress"))
    }

    /// Whether egress filters can go in it too.
    pub fn has_clsact(&self, index: u32) -> io::Result<bool> {
        Ok(self.ingress_qdisc(index)?.is_some_and(|kind| kind == "clsact"))
    }

    fn ingress_qdisc(&self, index: u32) -> io::Result<Option<String>> {
        let query = Message::GetQueueDiscipline(message(index, TcHandle::CLSACT, Vec::new()));
        let kind_of = |reply| match reply {
            Message::NewQueueDiscipline(qdisc) => kind(&qdisc).map(String::from),
            _ => None,
        };
        // Without the flag, the kernel sends its answer only to those who listen for changes.
        match self.netlink.request(query, NLM_F_ECHO) {
            // The second is for an interface that has had one.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::InvalidInput
                ) =>
            {
                Ok(None)
            }
            replies => Ok(replies?.into_iter().find_map(kind_of)),
        }
    }

    /// Limits what an interface sends with a token bucket, or lifts the limit.
    pub fn shape(&self, index: u32, bits_per_second: Option<u64>) -> io::Result<()> {
        const TCA_TBF_PARMS: u16 = 1;
        const TCA_TBF_BURST: u16 = 6;
        const LINKLAYER_ETHERNET: u8 = 1;

        let Some(bits) = bits_per_second else {
            let removed = self
                .netlink
                .request(Message::DelQueueDiscipline(message(index, TcHandle::ROOT, vec![])), 0);
            return removed.map(drop).or_else(|error| {
                if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
            });
        };
        let rate = u32::try_from(bits / 8).map_err(io::Error::other)?;
        // A burst of 10 ms rides out a busy processor, and the queue holds 50 ms more.
        let burst = (rate / 100).max(16_384);
        let limit = burst + (rate / 20).max(131_072);

        // struct tc_tbf_qopt: a rate, a peak rate, then the limit and two fields that BURST replaces.
        let mut parameters = vec![0; 36];
        parameters[1] = LINKLAYER_ETHERNET;
        parameters[8..12].copy_from_slice(&rate.to_ne_bytes());
        parameters[24..28].copy_from_slice(&limit.to_ne_bytes());
        let options = [(TCA_TBF_PARMS, parameters), (TCA_TBF_BURST, burst.to_ne_bytes().into())];
        let options = options.map(|(kind, value)| TcOption::Other(DefaultNla::new(kind, value)));
        let attributes =
            vec![TcAttribute::Kind("tbf".into()), TcAttribute::Options(options.into())];
        let qdisc = message(index, TcHandle::ROOT, attributes);
        self.netlink
            .request(Message::NewQueueDiscipline(qdisc), NLM_F_CREATE | NLM_F_REPLACE)
            .map(drop)
    }

    /// The names of the BPF programs in an interface's clsact or ingress filters.
    pub fn ingress_filters(&self, index: u32) -> io::Result<Vec<String>> {
        self.filters(index, TcHandle::MIN_INGRESS)
    }

    /// The same for the way out, which only a clsact discipline has.
    pub fn egress_filters(&self, index: u32) -> io::Result<Vec<String>> {
        self.filters(index, TcHandle::MIN_EGRESS)
    }

    fn filters(&self, index: u32, minor: u16) -> io::Result<Vec<String>> {
        let parent = TcHandle { major: u16::MAX, minor };
        let mut names = Vec::new();
        for reply in self.netlink.dump(Message::GetTrafficFilter(message(index, parent, vec![])))? {
            let Message::NewTrafficFilter(filter) = reply else { continue };
            for attribute in filter.attributes {
                let TcAttribute::Options(options) = attribute else { continue };
                names.extend(options.into_iter().filter_map(|option| match option {
                    TcOption::Bpf(TcFilterBpfOption::ProgName(name)) => Some(name),
                    _ => None,
                }));
            }
        }
        Ok(names)
    }

    /// Removes an interface's clsact discipline, with its filters.
    pub fn delete_clsact(&self, index: u32) -> io::Result<()> {
        let qdisc = message(index, TcHandle::CLSACT, vec![TcAttribute::Kind("clsact".into())]);
        self.netlink.request(Message::DelQueueDiscipline(qdisc), 0).map(drop)
    }
}
