//! A tile pool and its free list. Which tile goes where is the renderer's business, as in Direct3D.

use anyhow::Result;
use tilebind::{Device, PoolTile, TilePool};

/// A tile counts as just remapped for this many frames.
const RECENT_FRAMES: u64 = 20;
/// The pool grows by this many tiles at a time.
const GROWTH: u32 = 16;

/// What a tile is to the shaders and to the overlay. `tiles.glsl` has the same values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TileState {
    /// Not mapped, or in a pool, free.
    Null = 0,
    /// Mapped, and alone in its pool tile.
    Resident = 1,
    /// One of several tiles that map one pool tile.
    Shared = 2,
    /// Mapped in the last few frames.
    Remapped = 3,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    users: u32,
    taken: u64,
}

/// A pool that counts the users of each tile.
pub struct Pool {
    raw: TilePool,
    entries: Vec<Entry>,
    free: Vec<PoolTile>,
    frame: u64,
}

impl Pool {
    /// A pool of `pinned` tiles that are in use for good, and then `free` more.
    pub fn new(device: &Device, name: &str, pinned: u32, free: u32) -> Result<Self> {
        let mut pool = Self {
            raw: device.create_pool(name, pinned)?,
            entries: vec![Entry { users: 1, taken: 0 }; pinned as usize],
            free: Vec::new(),
            frame: RECENT_FRAMES,
        };
        pool.grow(free)?;
        Ok(pool)
    }

    fn grow(&mut self, by: u32) -> Result<()> {
        let tiles = self.raw.tiles();
        self.raw.resize(tiles + by)?;
        self.entries.resize((tiles + by) as usize, Entry::default());
        self.free.extend((tiles..tiles + by).rev().map(PoolTile));
        Ok(())
    }

    /// The runtime's pool.
    pub fn raw(&self) -> &TilePool {
        &self.raw
    }

    /// Starts a frame, and gives its number.
    pub fn next_frame(&mut self) -> u64 {
        self.frame += 1;
        self.frame
    }

    /// Whether [`take`](Self::take) would have to grow the pool.
    pub fn is_full(&self) -> bool {
        self.free.is_empty()
    }

    /// Takes a free tile for its first user.
    pub fn take(&mut self) -> Result<PoolTile> {
        loop {
            if let Some(tile) = self.free.pop() {
                self.entries[tile.0 as usize] = Entry {
                    users: 1,
                    taken: self.frame,
                };
                return Ok(tile);
            }
            self.grow(GROWTH)?;
        }
    }

    /// Adds a user to a tile that has one.
    pub fn share(&mut self, tile: PoolTile) {
        self.entries[tile.0 as usize].users += 1;
    }

    /// Takes a user from a tile, and says whether that freed it.
    pub fn release(&mut self, tile: PoolTile) -> bool {
        let users = &mut self.entries[tile.0 as usize].users;
        *users -= 1;
        if *users == 0 {
            self.free.push(tile);
        }
        *users == 0
    }

    /// The state of a pool tile, and so of the resource tiles that map it.
    pub fn state(&self, tile: PoolTile) -> TileState {
        let Entry { users, taken } = self.entries[tile.0 as usize];
        match users {
            0 => TileState::Null,
            1 if self.frame - taken < RECENT_FRAMES => TileState::Remapped,
            1 => TileState::Resident,
            _ => TileState::Shared,
        }
    }

    /// The state of each pool tile.
    pub fn states(&self) -> impl Iterator<Item = TileState> {
        (0..self.entries.len() as u32).map(|tile| self.state(PoolTile(tile)))
    }
}
