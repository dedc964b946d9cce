use std::cell::RefCell;
use std::ops::Deref;

use ash::vk::{self, ImageUsageFlags as Usage};
use tilebind::{ClearValue, ImageDesc, Region, StalePolicy, TileCoord, TilePool, TiledImage};
use tilebind_tests::spy::{self, Call};
use tilebind_tests::{Fixture, HostBuffer, Target, matrix};

use crate::renderer::{Rect, Renderer, texels};

/// What stale tiles are cleared to.
pub const CLEAR: u32 = 0xC1EA;
/// A small area inside the first tile.
pub const SPOT: Rect = [8, 8, 16, 16];

/// Every driver, the hostile profile, and the device that presents.
pub fn targets() -> Vec<Target> {
    [matrix::DRIVERS, &[matrix::HOSTILE, matrix::PRESENTING]].concat()
}

pub fn tile(x: u32) -> Region {
    Region::tile(TileCoord::xy(x, 0))
}

/// The texels of tile `x` in the first row.
pub fn page(x: u32) -> Rect {
    [x * 128, 0, 128, 128]
}

pub fn shifted([left, top, width, height]: Rect, tiles: u32) -> Rect {
    [left + tiles * 128, top, width, height]
}

/// A storage image that is one row of tiles.
pub fn plain(tiles: u32) -> ImageDesc<'static> {
    ImageDesc::new_2d(vk::Format::R32_UINT, tiles * 128, 128).usage(Usage::STORAGE)
}

/// The same as a target.
pub fn target(tiles: u32) -> ImageDesc<'static> {
    plain(tiles)
        .usage(Usage::STORAGE | Usage::COLOR_ATTACHMENT)
        .stale_policy(StalePolicy::Clear(ClearValue::Uint([CLEAR; 4])))
}

pub fn words(bytes: &[u8]) -> Vec<u32> {
    bytes
        .chunks(4)
        .map(|word| u32::from_le_bytes(word.try_into().unwrap()))
        .collect()
}

/// `area` as it looks with `background` under these rectangles.
pub fn picture(
    [left, top, width, height]: Rect,
    background: u32,
    painted: &[(Rect, u32)],
) -> Vec<u32> {
    let texel = |x: u32, y: u32| {
        let inside = |[left, top, width, height]: Rect| {
            (left..left + width).contains(&x) && (top..top + height).contains(&y)
        };
        painted
            .iter()
            .rfind(|paint| inside(paint.0))
            .map_or(background, |paint| paint.1)
    };
    (top..top + height)
        .flat_map(|y| (left..left + width).map(move |x| texel(x, y)))
        .collect()
}

pub fn holds(room: &HostBuffer, value: u32) -> bool {
    words(&room.read()).iter().all(|&texel| texel == value)
}

/// Takes what the validation layer says of shaders that use less than their view. The runtime is
/// told the area, but the layer counts the whole view.
#[track_caller]
pub fn take_whole_view_messages(fixture: &Fixture, ids: &[&str]) {
    for message in fixture.take_messages() {
        let id = message.id.strip_prefix("TILEBIND-").unwrap_or_default();
        assert!(
            ids.contains(&id) && message.text.contains("vkCmdDispatch"),
            "{message:?}"
        );
    }
}

/// The commands that the runtime records during `body`.
pub fn recorded(body: impl FnOnce()) -> Vec<Call> {
    spy::take();
    body();
    spy::take()
        .into_iter()
        .filter(|call| {
            matches!(
                call,
                Call::Barrier(..) | Call::Discard(..) | Call::Clear(_) | Call::Copy(_)
            )
        })
        .collect()
}

/// The rectangles of each clear during `body`, sorted.
pub fn clears(body: impl FnOnce()) -> Vec<Vec<Rect>> {
    let rects = |call| match call {
        Call::Clear(mut rects) => {
            rects.sort();
            Some(rects)
        }
        _ => None,
    };
    recorded(body).into_iter().filter_map(rects).collect()
}

type Omit = Box<dyn FnMut(&Call) -> bool>;

/// A renderer with a pool.
pub struct Scene {
    pub pool: TilePool,
    renderer: Renderer,
    omit: RefCell<Option<Omit>>,
}

impl Deref for Scene {
    type Target = Renderer;

    fn deref(&self) -> &Renderer {
        &self.renderer
    }
}

impl Scene {
    pub fn new(fixture: &Fixture) -> Self {
        let renderer = Renderer::new(fixture);
        Self {
            pool: renderer.device.create_pool("pool", 48).unwrap(),
            renderer,
            omit: RefCell::default(),
        }
    }

    /// An image mapped whole, from pool tile `first` on.
    pub fn image(&self, desc: ImageDesc, first: u32) -> TiledImage {
        let image = self.device.create_image(&desc).unwrap();
        self.map(&image, Region::All, &self.pool, first);
        image
    }

    pub fn fill(&self, image: &TiledImage, area: Rect, value: u32) {
        self.update_texels(
            image,
            texels(0, area),
            &value.to_le_bytes().repeat((area[2] * area[3]) as usize),
        )
        .unwrap();
    }

    pub fn read(&self, image: &TiledImage, subresource: u32, area: Rect) -> Vec<u32> {
        words(&self.read_texels(image, texels(subresource, area)).unwrap())
    }

    /// Whether `area` of the first subresource reads back as [`picture`] draws it.
    pub fn shows(
        &self,
        image: &TiledImage,
        area: Rect,
        background: u32,
        painted: &[(Rect, u32)],
    ) -> bool {
        self.read(image, 0, area) == picture(area, background, painted)
    }

    /// As [`shows`](Self::shows), for what a shader reads.
    pub fn shader_sees(
        &self,
        image: &TiledImage,
        area: Rect,
        background: u32,
        painted: &[(Rect, u32)],
    ) -> bool {
        let room = self.room(area);
        self.frame(|frame| frame.load(image, area, &room)).unwrap();
        words(&room.read()) == picture(area, background, painted)
    }

    /// Runs the step in which the runtime's help is on trial.
    pub fn on_trial<T>(&self, step: impl FnOnce() -> T) -> T {
        let Some(mut omit) = self.omit.take() else {
            return step();
        };
        let mut done = false;
        spy::omitting(
            move |call| omit(call) && !std::mem::replace(&mut done, true),
            step,
        )
    }
}

pub fn a_clear(call: &Call) -> bool {
    matches!(call, Call::Clear(_))
}

pub fn a_copy(call: &Call) -> bool {
    matches!(call, Call::Copy(_))
}

pub fn a_barrier(call: &Call) -> bool {
    matches!(call, Call::Barrier(..))
}

/// `scenario` says whether its pixels are right. They must be; and under the hostile profile they must
/// not be, once the first command that `omit` picks is left out of the step on trial.
#[track_caller]
pub fn both_ways(
    fixture: &Fixture,
    omit: impl FnMut(&Call) -> bool + 'static,
    scenario: impl Fn(&Scene) -> bool,
) {
    assert!(
        scenario(&Scene::new(fixture)),
        "the pixels are wrong with the runtime's help"
    );
    if fixture.target == matrix::HOSTILE {
        let broken = Fixture::new(fixture.target);
        assert!(
            !scenario(&Scene {
                omit: RefCell::new(Some(Box::new(omit))),
                ..Scene::new(&broken)
            }),
            "the pixels are right without it"
        );
        for message in broken.take_messages() {
            assert!(
                message.id.starts_with("TILEBIND-") || message.id.starts_with("SYNC-HAZARD-"),
                "{message:?}"
            );
        }
    }
}
