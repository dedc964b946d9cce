//! The `hostile` profile: shows each access the worst that Direct3D and Vulkan allow.
//!
//! Each piece holds one command or one render pass. Before it runs, the cells that it has no
//! right to see are *disguised*: their pages get noise or old data. Afterwards what it wrote is
//! carried to the pool, garbage included, and the disguises come off. A buffer's tile leaves its
//! pool for that time, so that it can be treated like an image's.
//!
//! | An access to bytes that... | sees |
//! |---|---|
//! | another mapping wrote, with no barrier since | the old data; a write loses to that one |
//! | another mapping drew to, and nothing has overwritten | noise |
//! | the same transfer writes through another mapping | noise |
//! | are in a stale cell, if it is a draw | noise |

use std::collections::BTreeMap;

use ash::vk::PipelineStageFlags2 as Stages;

use super::geometry::Part;
use super::mask::Mask;
use super::{Mapping, PoolId, PoolTile, Space};
use crate::emulation::commands::{Kind, Step, Touch};
use crate::emulation::{TILE, noise};
use crate::loader::util::FastMap;
use crate::track::sync::{self, Scope};
use crate::track::{Dependency, Reach, ResourceId};

/// Beyond this many unordered writes to one tile, the oldest becomes visible.
const MAX_PENDING: usize = 16;

/// A write to a shared tile, which other mappings see only as far as barriers have carried it.
struct Pending {
    writer: Mapping,
    job: u64,
    bytes: Mask,
    /// The tile as it was.
    before: Vec<u8>,
    scope: Scope,
    /// The stages that a chain of barriers holds back until the write is done.
    ordered: Stages,
    /// The same, for a chain that has also made it available.
    available: Stages,
    visible: Vec<Scope>,
}

impl Pending {
    fn hidden_from(&self, mapping: Mapping, scope: Scope) -> bool {
        self.writer != mapping && !self.visible.iter().any(|visible| visible.meets(scope))
    }

    /// Follows one barrier, whose dependencies do not chain with each other.
    fn pass(&mut self, barrier: &[Dependency], maps_tile: impl Fn(ResourceId) -> bool) {
        let (ordered, available) = (self.ordered, self.available);
        for dependency in barrier {
            let source = sync::with_earlier(dependency.source.stages);
            if !source.intersects(self.scope.stages | ordered) {
                continue;
            }
            let later = sync::with_later(dependency.destination.stages);
            self.ordered |= later;
            let applies = dependency
                .only
                .as_ref()
                .is_none_or(|only| maps_tile(only.0.id));
            let flushes = dependency
                .source
                .meets(Scope::new(self.scope.stages | ordered, self.scope.access));
            if applies && flushes || source.intersects(available) {
                // With no later stage, only a barrier that waits for everything can chain on.
                self.available |= later | Stages::BOTTOM_OF_PIPE;
                if applies && !self.visible.contains(&dependency.destination) {
                    self.visible.push(dependency.destination);
                }
            }
        }
    }
}

/// One cell of the piece that is running.
#[derive(Default)]
struct Visit {
    /// In the order of the commands.
    touches: Vec<(Touch, Part)>,
    /// The tile as the cell showed it.
    shown: Vec<u8>,
    /// The bytes of it that were noise.
    noise: Mask,
    disguised: bool,
}

#[derive(Default)]
pub(super) struct State {
    pending: FastMap<PoolTile, Vec<Pending>>,
    /// The bytes that each mapping has drawn to.
    rendered: FastMap<PoolTile, Vec<(Mapping, Mask)>>,
    visits: BTreeMap<(ResourceId, u32), Visit>,
    job: u64,
    /// Counts the noise made, so that no two lots are alike.
    noises: u64,
}

impl State {
    pub fn forget(&mut self, pool: PoolId) {
        self.pending.retain(|tile, _| tile.pool != pool);
        self.rendered.retain(|tile, _| tile.pool != pool);
    }
}

/// Whether a touch is a clear or a copy of all of a cell.
fn renews((touch, part): &(Touch, Part), whole: &Part) -> bool {
    touch.access.writes() && touch.access.reach == Reach::Exact && part == whole
}

impl Space {
    /// Makes the writes of all jobs up to `job` visible, as a semaphore or a host wait does.
    pub fn publish(&mut self, job: u64) {
        self.hostile.pending.retain(|_, writes| {
            writes.retain(|write| write.job > job);
            !writes.is_empty()
        });
    }

    fn pass_barrier(&mut self, barrier: &[Dependency]) {
        for (&tile, writes) in &mut self.hostile.pending {
            let maps_tile = |resource| self.users.of(tile).any(|user| user.resource == resource);
            writes
                .iter_mut()
                .for_each(|write| write.pass(barrier, maps_tile));
        }
    }

    pub(super) fn disguise(&mut self, steps: &[Step], job: u64) {
        self.hostile.job = job;
        for step in steps.iter().take_while(|step| step.touch().is_none()) {
            self.pass_barrier(step.dependencies());
        }
        let mut visits = BTreeMap::new();
        // What this piece's transfer writes, by pool tile.
        let mut targets = FastMap::<_, Vec<_>>::default();
        for touch in steps.iter().filter_map(Step::touch) {
            self.collect(touch, &mut visits, &mut targets);
        }
        for (&(resource, cell), visit) in &mut visits {
            self.disguise_cell(resource, cell, visit, &targets);
        }
        visits.retain(|_, visit| !visit.shown.is_empty());
        self.hostile.visits = visits;
    }

    /// Adds the cells of a touch that the profile may have something to do with.
    fn collect(
        &mut self,
        touch: &Touch,
        visits: &mut BTreeMap<(ResourceId, u32), Visit>,
        targets: &mut FastMap<PoolTile, Vec<(Mapping, Mask)>>,
    ) {
        let (resource, writes) = (touch.access.resource.id, touch.access.writes());
        let Some(backing) = self.backings.get(&resource).filter(|b| !b.lacks_metadata()) else {
            return;
        };
        backing.geometry.visit(&touch.access.region, |cell, part| {
            let matters = match backing.pool_tile(cell) {
                None => {
                    if writes {
                        self.writes.null.entry(resource).or_default().push(cell);
                    }
                    backing.stale.contains(&cell) && (writes || touch.kind == Kind::Draw)
                }
                Some(tile) => {
                    let shared = || self.users.is_shared(tile);
                    if writes && touch.kind == Kind::Transfer && shared() {
                        let mapping = Mapping {
                            resource,
                            tile: backing.geometry.tile_of(cell),
                        };
                        let bytes = Mask::of(&backing.geometry.cell(cell), &part);
                        targets.entry(tile).or_default().push((mapping, bytes));
                    }
                    writes && backing.is_tiled()
                        || touch.kind == Kind::Draw
                        || (writes || touch.kind == Kind::Transfer) && shared()
                        || self.hostile.pending.contains_key(&tile)
                        || self.hostile.rendered.contains_key(&tile)
                }
            };
            if matters {
                visits
                    .entry((resource, cell))
                    .or_default()
                    .touches
                    .push((touch.clone(), part));
            }
        });
    }

    fn disguise_cell(
        &mut self,
        resource: ResourceId,
        index: u32,
        visit: &mut Visit,
        targets: &FastMap<PoolTile, Vec<(Mapping, Mask)>>,
    ) {
        let Some(backing) = self.backings.get(&resource) else {
            return;
        };
        let (cell, tile) = (backing.geometry.cell(index), backing.pool_tile(index));
        let mapping = Mapping {
            resource,
            tile: backing.geometry.tile_of(index),
        };
        let whole = cell.whole();
        // Whatever follows a clear or a copy of the whole cell sees that, not the memory.
        let renewed =
            |entry: &&(Touch, Part)| entry.0.kind != Kind::Transfer && renews(entry, &whole);
        let exposed: Vec<_> = visit
            .touches
            .iter()
            .take_while(|entry| !renewed(entry))
            .collect();
        let reads = || exposed.iter().filter(|(touch, _)| touch.access.reads());

        for (touch, part) in reads() {
            if touch.kind == Kind::Draw && backing.stale.contains(&index) {
                visit.noise.add(&Mask::of(&cell, part));
            }
        }
        let mut old = Vec::new();
        if let Some(tile) = tile {
            // Against noise, even a store of the value that was there shows as a write.
            let in_shader = exposed.iter().any(|(touch, _)| touch.kind == Kind::Shader);
            let only_transfers = reads().all(|(touch, _)| touch.kind == Kind::Transfer);
            for (renderer, bytes) in self.hostile.rendered.get(&tile).into_iter().flatten() {
                // Copying a tile out is Direct3D's way to keep its contents across a remap.
                let is_gone = || !self.users.0.contains(&(tile, *renderer));
                if *renderer != mapping
                    && (in_shader || reads().next().is_some() && !(only_transfers && is_gone()))
                {
                    visit.noise.add(bytes);
                }
            }
            for (writer, bytes) in reads().next().and(targets.get(&tile)).into_iter().flatten() {
                if *writer != mapping {
                    visit.noise.add(bytes);
                }
            }
            let pending = self.hostile.pending.get(&tile).into_iter().flatten();
            old.extend(
                pending.filter(|write| {
                    reads().any(|(t, _)| write.hidden_from(mapping, t.access.scope))
                }),
            );
        }

        visit.disguised = !old.is_empty() || !visit.noise.is_empty();
        let writes = visit.touches.iter().any(|(touch, _)| touch.access.writes());
        if !visit.disguised && !writes {
            return;
        }
        visit.shown = match tile {
            Some(tile) => self.pools.tile(tile).to_vec(),
            None if visit.disguised => vec![0; TILE],
            None => vec![0],
        };
        old.iter()
            .rev()
            .for_each(|write| write.bytes.copy(&write.before, &mut visit.shown));
        if !visit.noise.is_empty() {
            let mut garbage = vec![0; TILE];
            self.hostile.noises += 1;
            noise::fill(&mut garbage, self.config.seed, 1 + self.hostile.noises);
            visit.noise.copy(&garbage, &mut visit.shown);
        }
        if !backing.is_tiled() {
            visit.disguised = true;
            self.point(resource, index..index + 1, None);
        }
        if let Some(backing) = self.backings.get_mut(&resource).filter(|_| visit.disguised) {
            backing.scatter(index, &visit.shown);
        }
    }

    /// Carries the piece's writes to the pools, takes the disguises off, and follows its barriers.
    pub(super) fn unmask(&mut self, steps: &[&Step]) {
        let visits = std::mem::take(&mut self.hostile.visits);
        // Each written pool tile, with its only writer and the bytes.
        let mut changes = FastMap::<PoolTile, (Option<Mapping>, Mask)>::default();
        for (&(resource, cell), visit) in &visits {
            if let Some((tile, writer, written)) = self.commit(resource, cell, visit) {
                let change = changes.entry(tile).and_modify(|change| change.0 = None);
                change
                    .or_insert((Some(writer), Mask::default()))
                    .1
                    .add(&written);
            }
        }
        for (tile, (writer, written)) in changes {
            self.outdate_others(tile, writer);
            self.spoil_others(tile, writer, &written);
        }
        // Only now, for duplicates that one command clears together are all fresh.
        for ((resource, cell), visit) in visits {
            let Some(backing) = self.backings.get_mut(&resource) else {
                continue;
            };
            let (whole, tile) = (backing.geometry.cell(cell).whole(), backing.pool_tile(cell));
            if visit.touches.iter().any(|entry| renews(entry, &whole)) {
                backing.stale.remove(&cell);
            }
            match (visit.disguised, tile) {
                (false, _) => {}
                (true, None) => self.writes.null.entry(resource).or_default().push(cell),
                (true, Some(_)) if backing.is_tiled() => drop(backing.outdated.insert(cell)),
                (true, Some(_)) => self.point(resource, cell..cell + 1, tile),
            }
        }
        for step in steps.iter().skip_while(|step| step.touch().is_none()) {
            self.pass_barrier(step.dependencies());
        }
    }

    /// Stores what was written to a cell in its pool tile, and returns which bytes those are.
    fn commit(
        &mut self,
        resource: ResourceId,
        index: u32,
        visit: &Visit,
    ) -> Option<(PoolTile, Mapping, Mask)> {
        let backing = self.backings.get_mut(&resource)?;
        let (cell, tile) = (backing.geometry.cell(index), backing.pool_tile(index)?);
        let writer = Mapping {
            resource,
            tile: backing.geometry.tile_of(index),
        };
        let writes = || {
            visit
                .touches
                .iter()
                .filter(|(touch, _)| touch.access.writes())
        };
        let first = writes().next()?.0.access.scope;
        let mut now = visit.shown.clone();
        backing.gather(index, &cell.whole(), &mut now);

        let (mut written, mut drawn, mut scope) = (Mask::default(), Mask::default(), first);
        for (Touch { access, kind }, part) in writes() {
            let mut bytes = Mask::of(&cell, part);
            if *kind == Kind::Draw {
                drawn = Mask::of(&cell, &cell.whole());
            } else if access.reach == Reach::Exact {
                drawn.remove(&bytes);
            } else {
                let changed = Mask::differing(&now, &visit.shown);
                // One byte of a word may happen to equal the noise, and was written all the same.
                let mut stored = changed.in_words().common(&visit.noise);
                stored.add(&changed);
                bytes = bytes.common(&stored);
            }
            written.add(&bytes);
            scope = Scope::new(
                scope.stages | access.scope.stages,
                scope.access | access.scope.access,
            );
        }
        if written.is_empty() {
            return None;
        }

        let rendered = self.hostile.rendered.entry(tile).or_default();
        rendered.retain_mut(|(_, bytes)| {
            bytes.remove(&written);
            bytes.remove(&drawn);
            !bytes.is_empty()
        });
        rendered.extend((!drawn.is_empty()).then_some((writer, drawn)));
        if rendered.is_empty() {
            self.hostile.rendered.remove(&tile);
        }

        let pool = self.pools.tile(tile);
        let mut landed = written.clone();
        if self.users.is_shared(tile) {
            let pending = self.hostile.pending.entry(tile).or_default();
            // An earlier write that nothing orders before this one lands after it.
            for earlier in pending
                .iter()
                .filter(|write| write.hidden_from(writer, first))
            {
                landed.remove(&earlier.bytes);
                if backing.is_tiled() {
                    backing.outdated.insert(index);
                }
            }
            pending
                .iter_mut()
                .for_each(|earlier| earlier.bytes.remove(&landed));
            pending.retain(|earlier| !earlier.bytes.is_empty());
            pending.drain(..(pending.len() + 1).saturating_sub(MAX_PENDING));
            pending.push(Pending {
                writer,
                job: self.hostile.job,
                bytes: landed.clone(),
                before: pool.to_vec(),
                scope: Scope::new(scope.stages, scope.access & sync::WRITES),
                ordered: Stages::NONE,
                available: Stages::NONE,
                visible: Vec::new(),
            });
        } else {
            self.hostile.pending.remove(&tile);
        }
        landed.copy(&now, pool);
        Some((tile, writer, written))
    }

    /// Marks stale the cells of other mappings that hold written bytes.
    fn spoil_others(&mut self, tile: PoolTile, writer: Option<Mapping>, written: &Mask) {
        for user in self.users.of(tile).filter(|&user| Some(user) != writer) {
            if let Some(backing) = self.backings.get_mut(&user.resource)
                && let Some(tiling) = backing.geometry.tiling()
            {
                let cells = tiling.cells_in(user.tile);
                let alone = cells.len() == 1;
                backing.stale.extend(cells.filter(|&index| {
                    let cell = backing.geometry.cell(index);
                    alone || !Mask::of(&cell, &cell.whole()).common(written).is_empty()
                }));
            }
        }
    }
}
