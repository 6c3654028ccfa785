//! What one node says of the Cluster.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use redis::aio::MultiplexedConnection;
use redis::cluster::NodeAddress;
use redis::{FromRedisValue, Value, pipe};

use super::slots::{SLOTS, Slots};
use crate::endpoint::{Endpoint, Failure};

pub(super) struct View {
    /// The node's own ID.
    pub(super) id: String,
    /// The slots whose every write it sees: its own, but for those that it is giving away.
    pub(super) slots: Slots,
    /// The highest configuration epoch that it knows. Each failover makes a higher one.
    pub(super) epoch: u64,
    pub(super) layout: Layout,
}

/// Which node has which slots.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Layout {
    /// By ID.
    pub(super) primaries: HashMap<String, Primary>,
    /// In order, so that two layouts can be compared.
    pub(super) replicas: Vec<NodeAddress>,
}

#[derive(PartialEq, Eq)]
pub(super) struct Primary {
    pub(super) address: NodeAddress,
    pub(super) ranges: Vec<RangeInclusive<u16>>,
    pub(super) slots: Slots,
}

impl View {
    /// `CLUSTER NODES` has the epochs and the migrations. Only `CLUSTER SLOTS` has the addresses
    /// that clients are meant to use.
    pub(super) async fn ask(
        mut connection: MultiplexedConnection,
        endpoint: &Endpoint,
    ) -> Result<Self, Failure> {
        let mut questions = pipe();
        questions.cmd("CLUSTER").arg("NODES").cmd("CLUSTER").arg("SLOTS").ignore_errors();
        let (nodes, slots): (redis::RedisResult<String>, redis::RedisResult<Vec<Vec<Value>>>) =
            questions.query_async(&mut connection).await?;
        let view = Self::parse(&nodes?, slots?, endpoint.host().unwrap_or_default());
        view.ok_or_else(|| Failure::passing("its account of the Cluster cannot be read"))
    }

    fn parse(nodes: &str, slots: Vec<Vec<Value>>, host: &str) -> Option<Self> {
        let (mut id, mut epoch, mut migrating) = (None, 0, Slots::new());
        for line in nodes.lines() {
            let fields: Vec<_> = line.split(' ').collect();
            let [node, _, flags, _, _, _, its_epoch, _, its_slots @ ..] = &fields[..] else {
                return None;
            };
            epoch = epoch.max(its_epoch.parse().ok()?);
            if flags.split(',').any(|flag| flag == "myself") {
                id = Some(node.to_string());
                // A slot on its way out is written `[SLOT->-TARGET]`.
                for (slot, _) in its_slots.iter().filter_map(|slots| slots.split_once("->-")) {
                    let slot = slot.strip_prefix('[')?.parse().ok()?;
                    migrating.insert(slot..=slot);
                }
            }
        }
        let (id, layout) = (id?, Layout::parse(slots, host)?);
        let slots =
            layout.primaries.get(&id).map_or_else(Slots::new, |own| own.slots.without(&migrating));
        Some(Self { id, slots, epoch, layout })
    }
}

impl Layout {
    fn parse(rows: Vec<Vec<Value>>, host: &str) -> Option<Self> {
        let mut layout = Self::default();
        for row in rows {
            let [first, last, primary, replicas @ ..] = &row[..] else { return None };
            let range = parse(first)?..=parse(last)?;
            let Some((id, address)) = node(primary, host) else { continue };
            let new = || Primary { address, ranges: Vec::new(), slots: Slots::new() };
            let primary = layout.primaries.entry(id).or_insert_with(new);
            primary.slots.insert(range.clone());
            primary.ranges.push(range);
            layout
                .replicas
                .extend(replicas.iter().filter_map(|replica| Some(node(replica, host)?.1)));
        }
        layout.replicas.sort();
        layout.replicas.dedup();
        Some(layout)
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = &NodeAddress> {
        self.primaries.values().map(|primary| &primary.address)
    }

    /// How many slots no primary has.
    pub(super) fn gaps(&self) -> usize {
        let ranges = self.primaries.values().flat_map(|primary| &primary.ranges);
        SLOTS.saturating_sub(ranges.map(ExactSizeIterator::len).sum())
    }

    /// The primaries, as `CLUSTER SLOTS` gives them.
    pub(super) fn to_reply(&self) -> Value {
        let int = |number: u16| Value::Int(number.into());
        let mut rows = Vec::new();
        for Primary { address, ranges, .. } in self.primaries.values() {
            let node =
                Value::Array(vec![Value::BulkString(address.host().into()), int(address.port())]);
            for range in ranges {
                rows.push(Value::Array(vec![int(*range.start()), int(*range.end()), node.clone()]));
            }
        }
        Value::Array(rows)
    }
}

/// A node's ID and address. No host stands for the one that answered, and `?` for an unknown one.
fn node(value: &Value, answering_host: &str) -> Option<(String, NodeAddress)> {
    let [host, port, id, ..] = value.as_sequence()? else { return None };
    let host = parse::<Option<String>>(host)?.filter(|host| !host.is_empty());
    let host = host.as_deref().unwrap_or(answering_host);
    (host != "?").then_some((parse(id)?, NodeAddress::new(host, parse(port)?)))
}

fn parse<T: FromRedisValue>(value: &Value) -> Option<T> {
    T::from_redis_value_ref(value).ok()
}
