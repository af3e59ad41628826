//! What the switch tells a controller by itself: digests, and entries that have been idle.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::UNIX_EPOCH;

use arppath_p4::BigUint;

use super::access::Reader;
use crate::p4::Sessions;
use crate::wire::config::v1::p4_data_type_spec::TypeSpec;
use crate::wire::config::v1::{P4DataTypeSpec, P4Info};
use crate::wire::v1 as p4;
use crate::wire::v1::p4_data::Data;
use crate::wire::v1::stream_message_response::Update;

/// How many digests of one kind may wait, or be unacknowledged, and how many go in one message.
const MAX_KNOWN: usize = 1 << 16;
const MAX_LIST: usize = 1024;
/// How often idle entries are looked for, in nanoseconds. It is less often if there are many.
const SCAN_INTERVAL: u64 = 100_000_000;

type Values = Vec<BigUint>;

/// The digests of one kind.
#[derive(Default)]
struct Lists {
    waiting: Vec<Values>,
    /// When the first of those came.
    since: u64,
    /// The lists that have been sent, by id, each with its time.
    sent: BTreeMap<u64, (u64, Vec<Values>)>,
    last_id: u64,
    /// All of both, whose like are not sent again.
    known: HashSet<Values>,
}

impl Lists {
    fn forget(&mut self, id: u64) {
        self.sent
            .remove(&id)
            .into_iter()
            .flat_map(|it| it.1)
            .for_each(|it| _ = self.known.remove(&it));
    }
}

#[derive(Default)]
pub(super) struct Notices {
    digests: BTreeMap<usize, Lists>,
    next_scan: u64,
    /// When each idle entry was last reported, by its table and its handle.
    reported: HashMap<(usize, u32), u64>,
}

impl Notices {
    pub(super) fn add_digest(
        &mut self,
        reader: &Reader,
        sessions: &Sessions,
        place: usize,
        values: Values,
    ) {
        let lists = self.digests.entry(place).or_default();
        if reader.state.paces().contains_key(&place)
            && lists.known.len() < MAX_KNOWN
            && lists.known.insert(values.clone())
        {
            if lists.waiting.is_empty() {
                lists.since = reader.now;
            }
            lists.waiting.push(values);
        }
        self.send_digests(reader, sessions);
    }

    pub(super) fn acknowledge(&mut self, place: usize, list: u64) {
        self.digests.entry(place).or_default().forget(list);
    }

    pub(super) fn send_digests(&mut self, reader: &Reader, sessions: &Sessions) {
        let (now, paces) = (reader.now, reader.state.paces());
        self.digests.retain(|place, _| paces.contains_key(place));
        for (place, lists) in &mut self.digests {
            let (pace, Some((digest_id, declared))) =
                (paces[place], reader.binding.digests.at(*place))
            else {
                continue;
            };
            let most =
                if pace.max_len == 0 { MAX_LIST } else { MAX_LIST.min(pace.max_len as usize) };
            if lists.waiting.len() >= most
                || (!lists.waiting.is_empty() && now.saturating_sub(lists.since) >= pace.max_wait)
            {
                let (all, list_id) = (std::mem::take(&mut lists.waiting), lists.last_id + 1);
                let data = all
                    .iter()
                    .map(|it| {
                        data_of(
                            &reader.binding.info,
                            declared.type_spec.as_ref(),
                            &mut it.iter(),
                            0,
                        )
                    })
                    .collect();
                let told = sessions.tell_primary(|| {
                    Update::Digest(p4::DigestList {
                        digest_id,
                        list_id,
                        data,
                        timestamp: since_epoch(),
                    })
                });
                lists.last_id = list_id;
                lists.sent.insert(list_id, (now, all));
                told.unwrap_or_else(|_| lists.forget(list_id));
            }
            while let Some((&id, _)) = lists
                .sent
                .first_key_value()
                .filter(|it| now.saturating_sub(it.1.0) >= pace.ack_timeout)
            {
                lists.forget(id);
            }
        }
    }

    /// An entry that stays idle is reported again each time that its timeout passes.
    pub(super) fn report_idle(&mut self, reader: &Reader, sessions: &Sessions) {
        let (Reader { state, now, .. }, mut idle, mut scanned) = (*reader, Vec::new(), 0);
        if now < self.next_scan {
            return;
        }
        let earlier = std::mem::take(&mut self.reported);
        for (place, hits) in state
            .program()
            .tables
            .iter()
            .enumerate()
            .filter_map(|(place, it)| Some((place, it.hits?)))
        {
            for (&handle, entry) in
                state.tables()[place].entries.iter().filter(|it| it.1.timeout > 0)
            {
                let has_passed = |time: u64| now.saturating_sub(time) >= entry.timeout;
                if state.memory().last_hit(hits, handle).is_some_and(|it| has_passed(it.get())) {
                    let recent =
                        earlier.get(&(place, handle)).copied().filter(|&it| !has_passed(it));
                    self.reported.insert((place, handle), recent.unwrap_or(now));
                    idle.extend(recent.is_none().then(|| reader.key_of(place, entry)).flatten());
                }
                scanned += 1;
            }
        }
        self.next_scan = now + SCAN_INTERVAL.max(2000 * scanned);
        for entries in idle.chunks(MAX_LIST / 2) {
            let notice = || p4::IdleTimeoutNotification {
                table_entry: entries.into(),
                timestamp: since_epoch(),
            };
            // With no controller there is nobody to tell, until they are reported again.
            let _ = sessions.tell_primary(|| Update::IdleTimeoutNotification(notice()));
        }
    }
}

/// Takes as many values as a type has fields.
fn data_of<'v>(
    info: &P4Info,
    kind: Option<&P4DataTypeSpec>,
    values: &mut impl Iterator<Item = &'v BigUint>,
    depth: u32,
) -> p4::P4Data {
    let mut all = |members: Vec<Option<&P4DataTypeSpec>>| p4::P4StructLike {
        members: members.into_iter().map(|it| data_of(info, it, values, depth + 1)).collect(),
    };
    // A P4Info may have a struct that contains itself.
    let data = match kind.and_then(|it| it.type_spec.as_ref()).filter(|_| depth < 2) {
        Some(TypeSpec::Struct(name)) => {
            let members = info
                .type_info
                .iter()
                .filter_map(|it| it.structs.get(&name.name))
                .flat_map(|it| &it.members);
            Some(Data::Struct(all(members.take(256).map(|it| it.type_spec.as_ref()).collect())))
        }
        Some(TypeSpec::Tuple(tuple)) => {
            Some(Data::Tuple(all(tuple.members.iter().map(Some).collect())))
        }
        Some(TypeSpec::Bool(_)) => values.next().map(|it| Data::Bool(it.bits() > 0)),
        _ => values.next().map(|it| Data::Bitstring(it.to_bytes_be())),
    };
    p4::P4Data { data }
}

/// Messages have the time of day, where timers have the time since boot.
fn since_epoch() -> i64 {
    UNIX_EPOCH.elapsed().map_or(0, |it| it.as_nanos() as i64)
}
