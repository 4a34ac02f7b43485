//! A sequence with insertion, removal and search by position in O(log n): a B-tree that counts.
//!
//! Nodes are shared between clones, so a write after a clone copies one path.

mod defrag;

use std::fmt;
use std::ops::Range;

use crate::sharing::{Footprint, Shared};
use crate::size_class::vec_size;

/// The most items in a leaf, and the most children of a branch.
const FANOUT: usize = if cfg!(test) { 8 } else { 64 };

pub trait Item: Clone + Footprint {
    /// The part that searches look at.
    type Key: Clone + Footprint;

    fn key(&self) -> &Self::Key;
}

#[derive(Clone)]
pub(super) struct RankTree<T: Item> {
    root: Node<T>,
    len: usize,
}

/// Only the root can be empty.
#[derive(Clone)]
enum Node<T: Item> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Clone)]
struct Child<T: Item> {
    /// A copy of the first key beneath, so that a search need not descend to compare.
    first: T::Key,
    len: usize,
    node: Shared<Node<T>>,
}

impl<T: Item> Footprint for RankTree<T> {
    fn exclusive_bytes(&self) -> usize {
        self.root.exclusive_bytes()
    }

    fn disown(&self) {
        self.root.disown();
    }
}

impl<T: Item> Footprint for Node<T> {
    fn exclusive_bytes(&self) -> usize {
        match self {
            Self::Leaf(items) => items.exclusive_bytes(),
            Self::Branch(children) => children.exclusive_bytes(),
        }
    }

    fn disown(&self) {
        match self {
            Self::Leaf(items) => items.disown(),
            Self::Branch(children) => children.disown(),
        }
    }
}

impl<T: Item> Footprint for Child<T> {
    fn exclusive_bytes(&self) -> usize {
        self.first.exclusive_bytes()
    }

    fn disown(&self) {
        self.first.disown();
        self.node.disown();
    }
}

impl<T: Item + fmt::Debug> fmt::Debug for RankTree<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.range(0..self.len)).finish()
    }
}

impl<T: Item> Default for RankTree<T> {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0 }
    }
}

impl<T: Item> RankTree<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The number of leading items for which `is_before` holds. It must hold for a prefix only.
    pub fn partition_point(&self, is_before: impl Fn(&T::Key) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => {
                    return rank + items.partition_point(|item| is_before(item.key()));
                }
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| is_before(&child.first));
                    rank += children[..index].iter().map(|child| child.len).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    /// The leaf that holds `rank`, and the index within it.
    fn leaf_at(&self, mut rank: usize) -> (&[T], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => node = &children[descend(children, &mut rank)].node,
            }
        }
    }

    /// `rank` must be below the length.
    pub fn get(&self, rank: usize) -> &T {
        let (leaf, index) = self.leaf_at(rank);
        &leaf[index]
    }

    /// `rank` must be below the length, and the caller must not change the item's key.
    pub fn get_mut(&mut self, mut rank: usize) -> &mut T {
        let mut node = &mut self.root;
        loop {
            match node {
                Node::Leaf(items) => return &mut items[rank],
                Node::Branch(children) => {
                    let index = descend(children, &mut rank);
                    node = children[index].node.make_mut();
                }
            }
        }
    }

    /// An estimate of the nodes, from the paths to a few evenly spaced items.
    pub fn memory_usage(&self) -> usize {
        const SAMPLES: usize = 16;
        let Node::Branch(children) = &self.root else { return self.root.vec_size() };
        let ranks = (0..SAMPLES).map(|sample| (2 * sample + 1) * self.len / (2 * SAMPLES));
        let per_item: f64 = ranks.map(|rank| bytes_per_item(children, rank)).sum();
        self.root.vec_size() + (per_item / SAMPLES as f64 * self.len as f64) as usize
    }

    /// `ranks` must end at or before the length.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &T> {
        Leaves { tree: self, ranks }.flatten()
    }

    pub fn insert(&mut self, rank: usize, item: T) {
        self.len += 1;
        if let Some(upper) = self.root.insert(rank, item) {
            let lower = std::mem::replace(&mut self.root, Node::Leaf(Vec::new()));
            self.root = Node::Branch(vec![Child::new(lower), Child::new(upper)]);
        }
    }

    /// `ranks` must end at or before the length.
    pub fn remove_range(&mut self, ranks: Range<usize>, mut removed: impl FnMut(T)) {
        let mut remaining = ranks.len();
        self.len -= remaining;
        while remaining > 0 {
            remaining -= self.root.remove_run(ranks.start, remaining, &mut removed);
            while let Node::Branch(children) = &mut self.root
                && children.len() <= 1
            {
                let only = children.pop().map(Child::into_node);
                self.root = only.unwrap_or(Node::Leaf(Vec::new()));
            }
        }
    }
}

/// The bytes of the nodes on the path to `rank`, each divided among the items beneath it.
fn bytes_per_item<T: Item>(children: &[Child<T>], mut rank: usize) -> f64 {
    let child = &children[descend(children, &mut rank)];
    let share = (Shared::<Node<T>>::block_size() + child.node.vec_size()) as f64 / child.len as f64;
    match &*child.node {
        Node::Leaf(_) => share,
        Node::Branch(children) => share + bytes_per_item(children, rank),
    }
}

/// The index of the child that holds `rank`, which becomes the rank within that child.
fn descend<T: Item>(children: &[Child<T>], rank: &mut usize) -> usize {
    let mut index = 0;
    while index + 1 < children.len() && *rank >= children[index].len {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

impl<T: Item> Child<T> {
    fn new(node: Node<T>) -> Self {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { first: node.first().clone(), len, node: Shared::new(node) }
    }

    fn into_node(mut self) -> Node<T> {
        std::mem::replace(self.node.make_mut(), Node::Leaf(Vec::new()))
    }
}

impl<T: Item> Node<T> {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn vec_size(&self) -> usize {
        match self {
            Self::Leaf(items) => vec_size(items),
            Self::Branch(children) => vec_size(children),
        }
    }

    fn first(&self) -> &T::Key {
        match self {
            Self::Leaf(items) => items[0].key(),
            Self::Branch(children) => &children[0].first,
        }
    }

    /// Returns the upper part, if the node had to split.
    fn insert(&mut self, mut rank: usize, item: T) -> Option<Self> {
        let children = match self {
            Self::Leaf(items) => return insert_or_split(items, rank, item).map(Self::Leaf),
            Self::Branch(children) => children,
        };
        let index = descend(children, &mut rank);
        let child = &mut children[index];
        if rank == 0 {
            child.first = item.key().clone();
        }
        child.len += 1;
        let upper = Child::new(child.node.make_mut().insert(rank, item)?);
        child.len -= upper.len;
        insert_or_split(children, index + 1, upper).map(Self::Branch)
    }

    /// Removes up to `limit` items of one leaf, from `rank` on, and returns how many.
    fn remove_run(&mut self, mut rank: usize, limit: usize, removed: &mut impl FnMut(T)) -> usize {
        let children = match self {
            Self::Leaf(items) => {
                let count = limit.min(items.len() - rank);
                items.drain(rank..rank + count).for_each(removed);
                return count;
            }
            Self::Branch(children) => children,
        };
        let index = descend(children, &mut rank);
        let child = &mut children[index];
        let count = child.node.make_mut().remove_run(rank, limit, removed);
        child.len -= count;
        if child.len == 0 {
            children.remove(index);
            return count;
        }
        if rank == 0 {
            child.first = child.node.first().clone();
        }
        if child.node.width() <= FANOUT / 4 {
            merge_at(children, index + 1);
            merge_at(children, index);
        }
        count
    }
}

/// Splits before it inserts, so that no node's capacity passes the fanout.
fn insert_or_split<E>(entries: &mut Vec<E>, index: usize, entry: E) -> Option<Vec<E>> {
    if entries.len() < FANOUT {
        // A node that was copied has no spare room, and doubling it could pass the fanout.
        if entries.len() == entries.capacity() && entries.len() > FANOUT / 2 {
            entries.reserve_exact(FANOUT - entries.len());
        }
        entries.insert(index, entry);
        return None;
    }
    // Scores often only grow (timestamps): an even split would leave every node half empty.
    let kept = if index == FANOUT { FANOUT - FANOUT / 8 } else { FANOUT / 2 };
    let mut upper = Vec::with_capacity(FANOUT);
    upper.extend(entries.drain(kept..));
    match index.checked_sub(kept) {
        Some(index) => upper.insert(index, entry),
        None => entries.insert(index, entry),
    }
    Some(upper)
}

/// Joins the child at `boundary` to the one before it, if one node holds both.
fn merge_at<T: Item>(children: &mut Vec<Child<T>>, boundary: usize) {
    let fits = |pair: &[Child<T>]| pair[0].node.width() + pair[1].node.width() <= FANOUT;
    if boundary == 0 || !children.get(boundary - 1..=boundary).is_some_and(fits) {
        return;
    }
    let upper = children.remove(boundary);
    let lower = &mut children[boundary - 1];
    lower.len += upper.len;
    match (lower.node.make_mut(), upper.into_node()) {
        (Node::Leaf(lower), Node::Leaf(upper)) => append_exactly(lower, upper),
        (Node::Branch(lower), Node::Branch(upper)) => append_exactly(lower, upper),
        _ => unreachable!("all leaves are at one depth"),
    }
}

fn append_exactly<E>(lower: &mut Vec<E>, upper: Vec<E>) {
    lower.reserve_exact(upper.len());
    lower.extend(upper);
}

/// The items at `ranks`, a leaf at a time.
struct Leaves<'a, T: Item> {
    tree: &'a RankTree<T>,
    ranks: Range<usize>,
}

impl<'a, T: Item> Iterator for Leaves<'a, T> {
    type Item = &'a [T];

    fn next(&mut self) -> Option<&'a [T]> {
        if self.ranks.is_empty() {
            return None;
        }
        let (leaf, index) = self.tree.leaf_at(self.ranks.start);
        let run = &leaf[index..leaf.len().min(index + self.ranks.len())];
        self.ranks.start += run.len();
        Some(run)
    }
}

impl<'a, T: Item> DoubleEndedIterator for Leaves<'a, T> {
    fn next_back(&mut self) -> Option<&'a [T]> {
        if self.ranks.is_empty() {
            return None;
        }
        let (leaf, index) = self.tree.leaf_at(self.ranks.end - 1);
        let run = &leaf[(index + 1).saturating_sub(self.ranks.len())..=index];
        self.ranks.end -= run.len();
        Some(run)
    }
}
