//! One switch, with its arguments checked.

use std::ffi::{CString, c_char};
use std::ops::RangeInclusive;
use std::time::Duration;

use arppath_common::networks::{Networks, VirtualMac};
use arppath_common::rules::Member;
use arppath_common::{Datapath, Instant, MacAddr, PortId, Settings, Table, Timers, Verdict};
use arppath_control::{Control, Memory, Native, PortConfig, Role, limits};
use arppath_p4::Origin;
use arppath_rules::{EcmpEntry, Metadata, Rules, Target};

use crate::boundary::{Result, c_string};
use crate::news::{News, may_be_held};
use crate::p4::{self, P4};
use crate::{Config, Event, Path, Rule};

const VERSION: u32 = 1;
pub(crate) const FRAME_LEN: RangeInclusive<usize> = 14..=65_535;
/// The caller's time 0. The tables take a time of 0 for "never".
const EPOCH: u64 = 1 << 40;
/// About 146 years.
const LAST_TIME: u64 = 1 << 62;
const NO_PROGRAM: &str = "the switch has no P4 program";

pub(crate) struct Switch {
    native: Native,
    settings: Settings,
    seed: u64,
    rules: Rules,
    p4: Option<P4>,
    now: Instant,
    /// What the caller's pointers lead to.
    lent: (Vec<u8>, Vec<CString>),
}

fn time(nanos: u64, millis: RangeInclusive<u64>, name: &str) -> Result<Duration> {
    let (time, [min, max]) =
        (Duration::from_nanos(nanos), [*millis.start(), *millis.end()].map(Duration::from_millis));
    (min..=max)
        .contains(&time)
        .then_some(time)
        .ok_or_else(|| format!("the {name} is {time:?}, and may be {min:?} to {max:?}"))
}

fn instant(nanos: u64, earliest: Instant) -> Result<Instant> {
    let now = (nanos <= LAST_TIME)
        .then(|| Instant::from_nanos(EPOCH + nanos))
        .filter(|&now| now >= earliest);
    now.ok_or_else(|| format!("now is {nanos}, which is before an earlier call or after 2^62"))
}

fn port_id(number: u32) -> Result<PortId> {
    number
        .try_into()
        .ok()
        .and_then(PortId::new)
        .ok_or_else(|| format!("port {number} is not from 1 to 254"))
}

fn read_networks(text: &str) -> Result<Networks> {
    let mut values = [None; 4];
    for setting in text.split(':').filter(|it| !it.is_empty()) {
        let known = setting.split_once('=').and_then(|(key, value)| {
            Some((Networks::KEYS.iter().position(|&it| it == key.trim())?, value))
        });
        let (index, value) =
            known.ok_or_else(|| format!("{setting:?} is not a setting such as vlan=10"))?;
        values[index] = Some(value);
    }
    Networks::read(values)
}

impl Switch {
    pub(crate) fn new(config: &Config, now: u64) -> Result<Self> {
        let &Config { version, table_size, device_id, seed, .. } = config;
        if version != VERSION {
            return Err(format!("the version is {version}, and this library has {VERSION}"));
        }
        let lock = time(config.lock_time, limits::LOCK_TIME_MS, "lock time")?;
        let learn = time(
            config.learn_time,
            lock.as_millis() as u64..=*limits::LEARN_TIME_MS.end(),
            "learn time",
        )?;
        let hello_interval =
            time(config.hello_interval, limits::HELLO_INTERVAL_MS, "hello interval")?;
        if !limits::TABLE_SIZE.contains(&table_size.into()) {
            return Err(format!(
                "the table size is {table_size}, and may be 1 to {}",
                limits::TABLE_SIZE.end()
            ));
        }
        let settings = Settings {
            timers: Timers::new(lock, learn),
            table_size,
            link_local_mask: 0,
            is_proxy: config.proxy != 0,
        };
        let config = arppath_control::Config {
            hello_interval,
            ..arppath_control::Config::new(&format!("s{device_id}"), device_id, seed)
        };
        let now = instant(now, Instant::default())?;
        Ok(Self {
            native: Native::new(&settings, config, now),
            settings,
            seed,
            rules: Rules::default(),
            p4: None,
            now,
            lent: Default::default(),
        })
    }

    fn memory(&self) -> &Memory {
        self.native.control().datapath()
    }

    /// Comes after every other check, since it changes the switch.
    fn advance(&mut self, now: u64) -> Result<Instant> {
        self.now = instant(now, self.now)?;
        Ok(self.now)
    }

    pub(crate) fn port(&self, number: u32) -> Result<PortId> {
        Some(port_id(number)?)
            .filter(|&port| self.memory().switch().port(port).ifindex() != 0)
            .ok_or_else(|| format!("port {number} has not been added"))
    }

    pub(crate) fn add_port(
        &mut self,
        now: u64,
        number: u32,
        mac: [u8; 6],
        networks: &str,
    ) -> Result {
        let (port, mac) = (port_id(number)?, MacAddr::new(mac));
        let networks = read_networks(networks).map_err(|why| format!("port {port}: {why}"))?;
        if self.port(number).is_ok() {
            return Err(format!("port {port} has been added already"));
        } else if self.p4.is_some() && networks != Networks::default() {
            return Err(format!("port {port}: a P4 program sees to VLANs and tenants itself"));
        } else if !mac.is_host() {
            return Err(format!("port {port}: the mac {mac} is zero or multicast"));
        } else if networks.untagged.tenant_id().is_some()
            && self.memory().switch().device_id.get() > VirtualMac::MAX_SWITCH.into()
        {
            return Err(format!(
                "port {port}: a switch with tenants needs a device id up to {}",
                VirtualMac::MAX_SWITCH
            ));
        }
        let now = self.advance(now)?;
        let mut config = PortConfig { mac, max_hosts: u32::MAX, networks, ..PortConfig::default() };
        if self.p4.as_ref().is_some_and(|it| !it.uses_paths()) {
            config.role = Role::Edge;
        }
        self.native.add_port(port, config, now);
        Ok(())
    }

    pub(crate) fn tell(
        &mut self,
        now: u64,
        news: impl FnOnce(&mut Control<Memory>, Instant),
    ) -> Result<i64> {
        let now = self.advance(now)?;
        self.native.tell(now, |control| news(control, now));
        if let Some(p4) = &mut self.p4 {
            p4.settle(&mut self.native, now);
        }
        Ok(0)
    }

    pub(crate) fn receive(&mut self, now: u64, port: u32, frame: &[u8]) -> Result<bool> {
        let (port, now) = (self.port(port)?, self.advance(now)?);
        let is_held = match self.p4.as_mut().filter(|it| it.takes(frame)) {
            Some(p4) => p4.process(&mut self.native, Origin::Port(port), frame, now),
            None => {
                let verdict = self.native.receive(port, frame.into(), now);
                matches!(verdict, Verdict::Punt(punt) if may_be_held(punt))
            }
        };
        if let Some(p4) = &mut self.p4 {
            p4.settle(&mut self.native, now);
        }
        Ok(is_held)
    }

    pub(crate) fn load_p4(&mut self, now: u64, json: &[u8], commands: &[u8]) -> Result {
        let has_ports = (1..=254).any(|port| self.port(port).is_ok());
        if has_ports || !self.rules.are_idle() || self.settings.is_proxy {
            return Err(
                "a P4 program needs a switch with no ports yet, no rules and no proxy".into()
            );
        }
        let state = p4::load(json, commands, instant(now, self.now)?)?;
        let now = self.advance(now)?;
        self.p4 = Some(P4::start(state, &mut self.native, self.seed, &self.settings, now));
        Ok(())
    }

    pub(crate) fn p4(&self) -> Result<&P4> {
        self.p4.as_ref().ok_or_else(|| NO_PROGRAM.into())
    }

    pub(crate) fn p4_command(&mut self, now: u64, line: &str) -> Result<*const c_char> {
        let answer = self.p4()?.command(line, instant(now, self.now)?)?;
        self.advance(now)?;
        self.lent.1 = vec![c_string(&answer)];
        Ok(self.lent.1[0].as_ptr())
    }

    pub(crate) fn p4_packet_out(&mut self, now: u64, frame: &[u8]) -> Result {
        let p4 = self.p4.as_mut().ok_or(NO_PROGRAM)?;
        self.now = instant(now, self.now)?;
        p4.process(&mut self.native, Origin::Controller, frame, self.now);
        Ok(())
    }

    pub(crate) fn deadline(&self) -> i64 {
        (self.native.deadline().nanos().max(self.now.nanos() + 1) - EPOCH)
            .min(LAST_TIME)
            .cast_signed()
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        let News { kind, port, frame, reason } = std::iter::from_fn(|| self.native.next_action())
            .find_map(News::of)
            .or_else(|| self.p4.as_mut()?.news.pop_front())?;
        self.lent = (frame, vec![reason]);
        let (frame, reason) = (&self.lent.0, self.lent.1[0].as_ptr());
        Some(Event { kind, port, frame: frame.as_ptr(), len: frame.len(), reason })
    }

    pub(crate) fn change_rules<T>(
        &mut self,
        edit: impl FnOnce(&mut Rules) -> arppath_rules::Result<T>,
    ) -> Result<T> {
        if self.p4.is_some() {
            return Err("a switch with a P4 program has that program's tables, and no rules".into());
        }
        let mut draft = self.rules.clone();
        let outcome = edit(&mut draft).map_err(|error| error.message)?;
        let memory = self.memory();
        draft.prepare(&self.rules, memory.rule_memory());
        draft.install(memory.switch(), memory.rule_memory());
        self.rules = draft;
        Ok(outcome)
    }

    pub(crate) fn set_group(&mut self, group: u32, ports: &[u32]) -> Result {
        let id = u16::try_from(group).map_err(|_| format!("group {group} is over 65535"))?;
        let members = ports
            .iter()
            .map(|&port| Ok(Member { port: Some(self.port(port)?), watch: None, weight: 1 }));
        let entry = EcmpEntry {
            target: Target::Set(members.collect::<Result<_>>()?),
            metadata: Metadata::default(),
        };
        self.change_rules(|rules| {
            rules.ecmp.put_entry(id, entry, rules.ecmp.entries().get(group).is_err())
        })
    }

    pub(crate) fn rules(&mut self) -> Vec<Rule> {
        let listed = self.rules.list(self.memory().rules());
        self.lent.1 = listed.iter().map(|it| c_string(&it.rule)).collect();
        let rule = |(it, words): (&arppath_rules::Listed, &CString)| Rule {
            id: it.id.unwrap_or(0),
            priority: it.priority.unwrap_or(0),
            frames: it.frames,
            bytes: it.bytes,
            words: words.as_ptr(),
        };
        listed.iter().zip(&self.lent.1).map(rule).collect()
    }

    pub(crate) fn paths(&self, now: u64) -> Result<Vec<Path>> {
        let table = Table::new(self.memory(), instant(now, self.now)?);
        let paths = table.entries().filter_map(|(key, entry)| {
            Some(Path {
                mac: key.mac().octets(),
                vlan: key.vlan(),
                port: entry.port()?.get().into(),
                is_confirmed: entry.is_confirmed().into(),
            })
        });
        let mut paths: Vec<_> = paths.collect();
        paths.sort_by_key(|path| (path.mac, path.vlan));
        Ok(paths)
    }
}
