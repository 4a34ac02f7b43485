//! A sequence with insertion, removal and search by position in O(log n): a B-tree that counts.
//!
//! Nodes are shared between clones, so a write after a clone copies one path.

use std::ops::Range;
use std::sync::Arc;

/// The most items in a leaf, and the most children of a branch.
const FANOUT: usize = if cfg!(test) { 8 } else { 64 };

#[derive(Clone, Debug)]
pub(super) struct RankTree<T> {
    root: Node<T>,
    len: usize,
}

/// Only the root can be empty.
#[derive(Clone, Debug)]
enum Node<T> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Clone, Debug)]
struct Child<T> {
    /// A copy of the first item beneath, so that a search need not descend to compare.
    first: T,
    len: usize,
    node: Arc<Node<T>>,
}

impl<T> Default for RankTree<T> {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0 }
    }
}

impl<T: Clone> RankTree<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The number of leading items for which `is_before` holds. It must hold for a prefix only.
    pub fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + items.partition_point(is_before),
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
                let only = children.pop().map(|child| Arc::unwrap_or_clone(child.node));
                self.root = only.unwrap_or(Node::Leaf(Vec::new()));
            }
        }
    }
}

/// The index of the child that holds `rank`, which becomes the rank within that child.
fn descend<T>(children: &[Child<T>], rank: &mut usize) -> usize {
    let mut index = 0;
    while index + 1 < children.len() && *rank >= children[index].len {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

impl<T: Clone> Child<T> {
    fn new(node: Node<T>) -> Self {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { first: node.first().clone(), len, node: Arc::new(node) }
    }
}

impl<T: Clone> Node<T> {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn first(&self) -> &T {
        match self {
            Self::Leaf(items) => &items[0],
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
            child.first = item.clone();
        }
        child.len += 1;
        let upper = Child::new(Arc::make_mut(&mut child.node).insert(rank, item)?);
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
        let count = Arc::make_mut(&mut child.node).remove_run(rank, limit, removed);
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

/// Joins the child at `seam` to the one before it, if one node holds both.
fn merge_at<T: Clone>(children: &mut Vec<Child<T>>, seam: usize) {
    let fits = |pair: &[Child<T>]| pair[0].node.width() + pair[1].node.width() <= FANOUT;
    if seam == 0 || !children.get(seam - 1..=seam).is_some_and(fits) {
        return;
    }
    let upper = children.remove(seam);
    let lower = &mut children[seam - 1];
    lower.len += upper.len;
    match (Arc::make_mut(&mut lower.node), Arc::unwrap_or_clone(upper.node)) {
        (Node::Leaf(lower), Node::Leaf(upper)) => lower.extend(upper),
        (Node::Branch(lower), Node::Branch(upper)) => lower.extend(upper),
        _ => unreachable!("all leaves are at one depth"),
    }
}

/// The items at `ranks`, a leaf at a time.
struct Leaves<'a, T> {
    tree: &'a RankTree<T>,
    ranks: Range<usize>,
}

impl<'a, T: Clone> Iterator for Leaves<'a, T> {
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

impl<'a, T: Clone> DoubleEndedIterator for Leaves<'a, T> {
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
