//! What the layers cost: the examples' flights, and a stream of small commands.
//!
//! The two sides of a row fly in step, a frame each in turn, so that a change in the machine's load
//! falls on both. Each frame is waited for, which hides none of a layer's work behind the driver's.
//! The first frame compiles shaders and is not timed, and the map's texels are made beforehand.

use std::collections::HashMap;
use std::ffi::CStr;
use std::sync::{Arc, Mutex};

use ash::vk;
use tilebind::{Access, Device};
use tilebind_examples::gpu::{CANVAS_FORMAT, Canvas, HostBuffer, Objects};
use tilebind_examples::picture::{Source, Terrain, Texel};
use tilebind_examples::scene::Scene;
use tilebind_examples::shadows::{MAP_PAGES, ShadowScene};
use tilebind_examples::texture::stream::FORMAT;
use tilebind_examples::texture::{Painter, View, VirtualTexture};
use tilebind_tests::gpu::{EMULATION, VALIDATION};
use tilebind_tests::{Fixture, Gpu, GpuDesc, Rig, Target, matrix};

use crate::report::{Row, Sample, median, milliseconds};

/// As in the examples.
const FRAMES: usize = 48;
const FLIGHTS: usize = 5;

/// Draws the frame with this number, and waits for it.
type Flight = Box<dyn FnMut(usize)>;

/// The mip, the corner and the size of some texels.
type Rectangle = (u32, [u32; 2], [u32; 2]);

/// The demo's map at 8192 x 8192, since SwiftShader cannot hold a larger dense texture.
#[derive(Clone, Default)]
struct Map {
    made: Arc<Mutex<HashMap<Rectangle, Vec<Texel>>>>,
    reads: Arc<Mutex<Vec<Rectangle>>>,
}

impl Source for Map {
    fn size(&self) -> [u32; 2] {
        Terrain.mip_size(1)
    }

    fn read(&self, mip: u32, corner: [u32; 2], size: [u32; 2]) -> Vec<Texel> {
        self.reads.lock().unwrap().push((mip, corner, size));
        let mut made = self.made.lock().unwrap();
        let texels = made.entry((mip, corner, size));
        texels
            .or_insert_with(|| Terrain.read(mip + 1, corner, size))
            .clone()
    }
}

/// What the demo uploads and shows in one frame.
struct Shot {
    uploads: Vec<Rectangle>,
    view: View,
    table: Vec<u32>,
}

fn time_of(frame: usize) -> f64 {
    frame as f64 / (FRAMES - 1) as f64
}

fn texture(device: &Device, map: &Map) -> VirtualTexture {
    VirtualTexture::new(device, CANVAS_FORMAT, Box::new(map.clone())).unwrap()
}

/// Streams the demo's flight without drawing it.
fn rehearse(device: &Device, map: &Map) -> Arc<[Shot]> {
    let mut scene = texture(device, map);
    let shot = |frame| {
        scene.fly(time_of(frame));
        let view = scene.view(scene.natural_extent());
        scene.streamer.update(&view).unwrap();
        device.context().wait_idle().unwrap();
        Shot {
            uploads: std::mem::take(&mut map.reads.lock().unwrap()),
            table: scene.streamer.table(false),
            view,
        }
    };
    (0..FRAMES).map(shot).collect()
}

fn tiled(device: &Device, mut scene: impl Scene + 'static) -> Flight {
    let mut canvas = Canvas::new(device, scene.natural_extent()).unwrap();
    let context = device.context().clone();
    Box::new(move |frame| {
        scene.fly(time_of(frame));
        canvas.draw(|frame| scene.draw(frame, false)).unwrap();
        context.wait_idle().unwrap();
    })
}

/// The demo's uploads and draws, with an ordinary texture.
fn dense(device: &Device, map: &Map, shots: &Arc<[Shot]>) -> Flight {
    // The painter takes the picture's layout from this scene, whose image no frame uses.
    let scene = texture(device, map);
    let [width, height] = map.size();
    let usage = vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST;
    let mut objects = Objects::new(device);
    let extent = vk::Extent2D { width, height };
    let image = objects.image(FORMAT, extent, width.ilog2() + 1, usage);
    let image = image.unwrap();
    let painter = Painter::new(device, CANVAS_FORMAT, &scene.streamer, image).unwrap();
    // A pair drops in order: the view, then its image.
    let mut owned = (painter, objects);
    let mut canvas = Canvas::new(device, scene.natural_extent()).unwrap();
    let mut staging = HostBuffer::new(device, 4 << 20).unwrap();
    let (device, map, shots) = (device.clone(), map.clone(), Arc::clone(shots));
    Box::new(move |number| {
        let (shot, (painter, _), mut offset) = (&shots[number], &mut owned, 0);
        let stage = |&(mip, [x, y], [width, height]): &Rectangle| {
            let texels = map.read(mip, [x, y], [width, height]);
            let (start, bytes) = (offset, texels.as_flattened());
            offset += bytes.len();
            staging.bytes().unwrap()[start..offset].copy_from_slice(bytes);
            let layers = vk::ImageSubresourceLayers::default()
                .aspect_mask(vk::ImageAspectFlags::COLOR)
                .mip_level(mip)
                .layer_count(1);
            let [x, y] = [x as i32, y as i32];
            vk::BufferImageCopy::default()
                .buffer_offset(start as u64)
                .image_subresource(layers)
                .image_offset(vk::Offset3D { x, y, z: 0 })
                .image_extent(vk::Extent2D { width, height }.into())
        };
        let regions = Vec::from_iter(shot.uploads.iter().map(stage));
        let drawn = canvas.draw(|frame| {
            if number == 0 {
                frame.discard(image, FORMAT, Access::TRANSFER_WRITE);
            }
            if !regions.is_empty() {
                let (raw, layout) = (device.raw(), vk::ImageLayout::GENERAL);
                // SAFETY: the buffer holds every region, and the last frame is done.
                unsafe {
                    raw.cmd_copy_buffer_to_image(
                        frame.commands,
                        staging.raw,
                        image,
                        layout,
                        &regions,
                    )
                };
                frame.barrier(Access::TRANSFER_WRITE, Access::FRAGMENT_SAMPLE);
            }
            painter.draw(frame, &scene.streamer, &shot.view, &shot.table, false)
        });
        drawn.unwrap();
        device.context().wait_idle().unwrap();
    })
}

/// A thousand copies of 4 KiB a frame, each behind a barrier: the most calls for the least work.
fn commands(gpu: &Arc<Gpu>) -> Flight {
    let gpu = Arc::clone(gpu);
    Box::new(move |_| {
        let buffer = gpu.host_buffer(&[0; 8192]);
        let region = vk::BufferCopy::default().dst_offset(4096).size(4096);
        let barrier = [vk::MemoryBarrier2::default()
            .src_stage_mask(vk::PipelineStageFlags2::COPY)
            .src_access_mask(vk::AccessFlags2::TRANSFER_WRITE)
            .dst_stage_mask(vk::PipelineStageFlags2::COPY)
            .dst_access_mask(vk::AccessFlags2::TRANSFER_WRITE)];
        let (device, raw) = (&gpu.device, buffer.raw);
        let info = vk::DependencyInfo::default().memory_barriers(&barrier);
        gpu.run(|commands| {
            for _ in 0..1000 {
                // SAFETY: the command buffer is recording, and the region lies in the buffer.
                unsafe {
                    device.cmd_copy_buffer(commands, raw, raw, &[region]);
                    device.cmd_pipeline_barrier2(commands, &info);
                }
            }
        });
    })
}

/// Flies `ours` and `floor` in step. A sample is the sum of a flight's frames.
fn compare(workload: &str, ours: impl Fn() -> Flight, floor: impl Fn() -> Flight) -> Row {
    eprintln!("measuring {workload}");
    let fly = |_| {
        let (mut flights, mut sums) = ([ours(), floor()], [Sample::default(); 2]);
        flights.iter_mut().for_each(|flight| flight(0));
        for frame in 1..FRAMES {
            for side in [frame % 2, 1 - frame % 2] {
                let (sample, sum) = (Sample::of(|| flights[side](frame)), &mut sums[side]);
                sum.wall += sample.wall;
                sum.own_cpu += sample.own_cpu;
                sum.bind_calls += sample.bind_calls;
                sum.bind_entries += sample.bind_entries;
            }
        }
        sums
    };
    let pairs = Vec::from_iter((0..FLIGHTS).map(fly));
    let middle = |of: fn(&[Sample; 2]) -> f64| median(pairs.iter().map(of));
    Row {
        workload: workload.to_owned(),
        bind_calls: pairs[0][0].bind_calls,
        bind_entries: pairs[0][0].bind_entries,
        wall_ms: middle(|[ours, _]| milliseconds(ours.wall)),
        floor_ms: middle(|[_, floor]| milliseconds(floor.wall)),
        ratio: middle(|[ours, floor]| ours.wall.div_duration_f64(floor.wall)),
        own_cpu_ms: middle(|[ours, _]| milliseconds(ours.own_cpu)),
    }
}

pub fn rows() -> Vec<Row> {
    let mut fixtures = Vec::new();
    let mut open = |target: Target, layers: &[&'static CStr], dense: bool| {
        let desc = GpuDesc {
            layers: Some(layers.to_vec()),
            dense,
            ..GpuDesc::default()
        };
        fixtures.push(Fixture::new(target));
        Arc::new(Gpu::new(&fixtures[fixtures.len() - 1], &desc))
    };
    let bare = open(matrix::LAVAPIPE, &[], false);
    let validated = open(matrix::LAVAPIPE, &[VALIDATION], false);
    // The devices of both sides have the sparse features on, so the layer cannot stand aside.
    let emulated = open(matrix::FORCED_LAVAPIPE, &[EMULATION], false);
    let both = open(matrix::FORCED_LAVAPIPE, &[VALIDATION, EMULATION], false);

    let off = [&[EMULATION][..], &[]].map(|layers| open(matrix::FORCED_LAVAPIPE, layers, true));
    let off = compare(
        "emulation-off-calls",
        || commands(&off[0]),
        || commands(&off[1]),
    );
    // This row comes before adoption, which makes sparse resources to find a memory type.
    let calls = compare(
        "emulation-unused-calls",
        || commands(&emulated),
        || commands(&bare),
    );
    let [bare, validated, emulated, both] =
        [bare, validated, emulated, both].map(|gpu| Rig::adopt(gpu, |desc| desc).unwrap());

    let map = Map::default();
    let shots = rehearse(&bare.device, &map);
    let dense = |rig: &Rig| dense(&rig.device, &map, &shots);
    let demo = |rig: &Rig| tiled(&rig.device, texture(&rig.device, &map));
    let shadows = |Rig { device, .. }: &Rig| {
        let scene = ShadowScene::new(device, CANVAS_FORMAT, MAP_PAGES);
        tiled(device, scene.unwrap())
    };
    let row = |name, flight: &dyn Fn(&Rig) -> Flight, ours, floor| {
        compare(name, || flight(ours), || flight(floor))
    };
    let rows = vec![
        off,
        calls,
        row("emulation-unused", &dense, &emulated, &bare),
        compare("emulation-streaming", || demo(&emulated), || dense(&bare)),
        row("validation-demo", &demo, &validated, &bare),
        // lavapipe cannot draw into sparse images, so this example runs under emulation.
        row("validation-shadows", &shadows, &both, &emulated),
    ];
    for fixture in fixtures {
        fixture.finish().unwrap();
    }
    rows
}
