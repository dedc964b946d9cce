//! The page table: from resource tiles to slots, and back.
//!
//! A *leaf* holds the entries of 64 consecutive tiles of one resource, and exists only while one
//! of them is mapped or flagged. Flags are one word per leaf, so a search for flagged tiles skips
//! 64 at a time. A resource finds its leaves through a two-level *directory*.
//!
//! The entries that map one slot form a doubly linked list, so one joins or leaves it in constant
//! time however many there are. A *node* is an entry's address: leaf times 64, plus its place.

use std::mem::{replace, take};
use std::ops::{Index, IndexMut, Range};

use crate::ids::ResourceId;
use crate::pools::{Pools, Slot};

pub(crate) const LEAF_TILES: u32 = 64;
/// Nodes are 32 bits wide, and there is no leaf 0.
pub(crate) const MAX_LEAVES: u64 = (u32::MAX / LEAF_TILES) as u64;
const PAGE_LEAVES: u32 = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Node(u32);

impl Node {
    pub const NONE: Self = Self(0);

    pub fn new(leaf: u32, tile: u32) -> Self {
        Self(leaf * LEAF_TILES + tile % LEAF_TILES)
    }

    pub fn leaf(self) -> u32 {
        self.0 / LEAF_TILES
    }

    fn place(self) -> u32 {
        self.0 % LEAF_TILES
    }
}

/// A resource tile. This is the identity of a mapping in the duplicate-mapping rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub resource: ResourceId,
    pub tile: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Flag {
    /// Its slot is not NULL.
    Mapped,
    /// Its slot was set since the last bind plan.
    Dirty,
    /// A command in the open batch uses it, so a change of its mapping must come after that batch.
    Touched,
    /// It must be cleared before a draw.
    Stale,
    /// It is stale only by the runtime's own doing, so it keeps its contents under every policy.
    Keep,
    /// Its slot was rendered through another mapping, and the data has not been carried here.
    Behind,
    /// An incompatible mapping has written its slot since it was mapped.
    Spoiled,
    /// Another mapping shares its slot, or used it before. Reads of other tiles need no checks.
    Watch,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entry {
    pub slot: Slot,
    /// The slot in the last bind plan.
    pub bound: Slot,
    previous: Node,
    next: Node,
}

impl Entry {
    pub fn is_shared(&self) -> bool {
        self.previous != Node::NONE || self.next != Node::NONE
    }
}

#[derive(Debug)]
pub(crate) struct Leaf {
    pub resource: ResourceId,
    /// The tile of the first entry.
    pub first: u32,
    flags: [u64; 8],
    pub entries: [Entry; LEAF_TILES as usize],
}

impl Leaf {
    fn empty() -> Self {
        Self {
            resource: ResourceId::default(),
            first: 0,
            flags: [0; 8],
            entries: [Entry::default(); LEAF_TILES as usize],
        }
    }
}

impl Index<Flag> for Leaf {
    type Output = u64;

    fn index(&self, flag: Flag) -> &u64 {
        &self.flags[flag as usize]
    }
}

impl IndexMut<Flag> for Leaf {
    fn index_mut(&mut self, flag: Flag) -> &mut u64 {
        &mut self.flags[flag as usize]
    }
}

/// The places of the set bits, lowest first.
pub(crate) fn bits(mut word: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let place = (word != 0).then(|| word.trailing_zeros())?;
        word &= word - 1;
        Some(place)
    })
}

/// Cuts `tiles` where leaves meet.
pub(crate) fn by_leaf(mut tiles: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    std::iter::from_fn(move || {
        let part = tiles.start..tiles.end.min((tiles.start / LEAF_TILES + 1) * LEAF_TILES);
        tiles.start = part.end;
        (!part.is_empty()).then_some(part)
    })
}

/// One resource's leaves. A page is allocated when its first leaf is.
#[derive(Debug)]
pub(crate) struct Directory {
    pages: Vec<Option<Box<[u32; PAGE_LEAVES as usize]>>>,
}

impl Directory {
    pub fn new(tiles: u32) -> Self {
        Self {
            pages: vec![None; tiles.div_ceil(LEAF_TILES * PAGE_LEAVES) as usize],
        }
    }

    #[inline]
    pub fn leaf(&self, tile: u32) -> Option<u32> {
        let leaf = tile / LEAF_TILES;
        let page = self.pages[(leaf / PAGE_LEAVES) as usize].as_ref()?;
        Some(page[(leaf % PAGE_LEAVES) as usize]).filter(|&leaf| leaf != 0)
    }

    pub fn node(&self, tile: u32) -> Option<Node> {
        self.leaf(tile).map(|leaf| Node::new(leaf, tile))
    }

    pub fn leaves(&self) -> impl Iterator<Item = u32> {
        self.pages
            .iter()
            .flatten()
            .flat_map(|page| page.iter().copied())
            .filter(|&leaf| leaf != 0)
    }

    fn set(&mut self, tile: u32, value: u32) {
        let leaf = tile / LEAF_TILES;
        let page = &mut self.pages[(leaf / PAGE_LEAVES) as usize];
        page.get_or_insert_with(|| Box::new([0; PAGE_LEAVES as usize]))
            [(leaf % PAGE_LEAVES) as usize] = value;
    }
}

/// The leaves of every resource.
#[derive(Debug)]
pub(crate) struct Table {
    #[expect(
        clippy::vec_box,
        reason = "growing moves no leaf, and leaves no slack to speak of"
    )]
    leaves: Vec<Box<Leaf>>,
    free: Vec<u32>,
    /// The leaves with a dirty entry.
    pub dirty: Vec<u32>,
    /// The leaves with a touched entry.
    touched: Vec<u32>,
    pub mapped_tiles: u64,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            leaves: vec![Box::new(Leaf::empty())],
            free: Vec::new(),
            dirty: Vec::new(),
            touched: Vec::new(),
            mapped_tiles: 0,
        }
    }
}

impl Table {
    pub fn leaf(&self, leaf: u32) -> &Leaf {
        &self.leaves[leaf as usize]
    }

    pub fn leaf_mut(&mut self, leaf: u32) -> &mut Leaf {
        &mut self.leaves[leaf as usize]
    }

    /// Makes the leaf for `place`, which has none.
    pub fn add_leaf(&mut self, directory: &mut Directory, place: Place) -> u32 {
        let index = self.free.pop().unwrap_or_else(|| {
            self.leaves.push(Box::new(Leaf::empty()));
            self.leaves.len() as u32 - 1
        });
        let leaf = self.leaf_mut(index);
        (leaf.resource, leaf.first) = (place.resource, place.tile - place.tile % LEAF_TILES);
        directory.set(place.tile, index);
        index
    }

    /// Frees a leaf that maps nothing and is on neither list.
    pub fn remove_leaf(&mut self, directory: &mut Directory, index: u32) {
        directory.set(self.leaf(index).first, 0);
        *self.leaf_mut(index) = Leaf::empty();
        self.free.push(index);
    }

    pub fn place(&self, node: Node) -> Place {
        let leaf = self.leaf(node.leaf());
        Place {
            resource: leaf.resource,
            tile: leaf.first + node.place(),
        }
    }

    pub fn has(&self, node: Node, flag: Flag) -> bool {
        self.leaf(node.leaf())[flag] >> node.place() & 1 == 1
    }

    #[inline]
    pub fn set(&mut self, node: Node, flag: Flag, value: bool) {
        let word = &mut self.leaves[node.leaf() as usize][flag];
        if *word == 0 && value {
            match flag {
                Flag::Dirty => self.dirty.push(node.leaf()),
                Flag::Touched => self.touched.push(node.leaf()),
                _ => {}
            }
        }
        *word = *word & !(1 << node.place()) | u64::from(value) << node.place();
    }

    pub fn any_touched(&self) -> bool {
        !self.touched.is_empty()
    }

    pub fn clear_touched(&mut self) {
        for leaf in self.touched.drain(..) {
            self.leaves[leaf as usize][Flag::Touched] = 0;
        }
    }

    /// The entries of `tiles` that have any of `flags`, in order.
    pub fn flagged<'a>(
        &'a self,
        directory: &'a Directory,
        tiles: Range<u32>,
        flags: &'a [Flag],
    ) -> impl Iterator<Item = (u32, Node)> + 'a {
        let parts = by_leaf(tiles).filter_map(|part| Some((directory.leaf(part.start)?, part)));
        parts.flat_map(|(leaf, part)| {
            let word = flags
                .iter()
                .fold(0, |word, &flag| word | self.leaf(leaf)[flag]);
            let within =
                word >> (part.start % LEAF_TILES) & u64::MAX >> (LEAF_TILES - part.len() as u32);
            bits(within).map(move |bit| (part.start + bit, Node::new(leaf, part.start + bit)))
        })
    }

    /// The list that starts at `head`.
    pub fn users(&self, head: Node) -> impl Iterator<Item = Node> {
        let some = |node: Node| (node != Node::NONE).then_some(node);
        std::iter::successors(some(head), move |&node| some(self.next(node)))
    }

    pub fn next(&self, node: Node) -> Node {
        self[node].next
    }

    /// Makes a leaf's entries at `places` NULL, and takes them off their slots' lists.
    #[inline(always)]
    pub fn unlink(&mut self, pools: &mut Pools, leaf: u32, places: u64) {
        let flags = self.leaf_mut(leaf);
        let mapped = flags[Flag::Mapped] & places;
        for flag in [Flag::Mapped, Flag::Watch, Flag::Spoiled] {
            flags[flag] &= !places;
        }
        self.mapped_tiles -= u64::from(mapped.count_ones());
        for place in bits(mapped) {
            let entry = &mut self[Node::new(leaf, place)];
            let state = pools.count_user(take(&mut entry.slot), -1);
            let (previous, next) = (take(&mut entry.previous), take(&mut entry.next));
            if previous == Node::NONE {
                state.head = next;
                state.fussy &= next != Node::NONE;
            } else {
                self[previous].next = next;
            }
            if next != Node::NONE {
                self[next].previous = previous;
            }
        }
    }

    /// Points a leaf's NULL entries at `places` to the slots that `slot_of` gives for them, each as the
    /// first in its slot's list. Returns the places that joined others there.
    #[inline(always)]
    pub fn link(
        &mut self,
        pools: &mut Pools,
        leaf: u32,
        places: u64,
        slot_of: impl Fn(u32) -> Slot,
    ) -> u64 {
        let (mut used, mut joined) = (0, 0);
        for place in bits(places) {
            let (node, slot) = (Node::new(leaf, place), slot_of(place));
            let state = pools.count_user(slot, 1);
            let next = replace(&mut state.head, node);
            used |= u64::from(replace(&mut state.used, true)) << place;
            let entry = &mut self[node];
            (entry.slot, entry.next) = (slot, next);
            if next != Node::NONE {
                self[next].previous = node;
                self.set(next, Flag::Watch, true);
                joined |= 1 << place;
            }
        }
        let flags = self.leaf_mut(leaf);
        flags[Flag::Mapped] |= places;
        flags[Flag::Watch] |= used;
        self.mapped_tiles += u64::from(places.count_ones());
        joined
    }

    /// Notes that the slots of a leaf's entries at `places` were set.
    pub fn make_dirty(&mut self, leaf: u32, places: u64) {
        let word = &mut self.leaves[leaf as usize][Flag::Dirty];
        if replace(word, *word | places) == 0 {
            self.dirty.push(leaf);
        }
    }
}

impl Index<Node> for Table {
    type Output = Entry;

    fn index(&self, node: Node) -> &Entry {
        &self.leaf(node.leaf()).entries[node.place() as usize]
    }
}

impl IndexMut<Node> for Table {
    fn index_mut(&mut self, node: Node) -> &mut Entry {
        &mut self.leaf_mut(node.leaf()).entries[node.place() as usize]
    }
}
