//! The drivers and layers that tests run on, and the tests that a driver is known to fail.

pub use xtask::drivers::Driver;

/// One way to get sparse binding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// Starts the name of each test that runs here.
    pub name: &'static str,
    /// The driver at the bottom.
    pub driver: Driver,
    /// The emulation layer's profiles, or `None` for the bare driver.
    pub emulation: Option<&'static str>,
    /// Whether the device has `VK_KHR_swapchain`.
    pub presents: bool,
}

/// lavapipe's own sparse binding.
pub const LAVAPIPE: Target = Target::bare("lavapipe", Driver::Lavapipe);
/// SwiftShader with no sparse binding at all.
pub const BARE_SWIFTSHADER: Target = Target::bare("bare-swiftshader", Driver::SwiftShader);
/// SwiftShader under emulation.
pub const SWIFTSHADER: Target = Target::emulated("swiftshader", Driver::SwiftShader, "default");
/// lavapipe with emulation forced.
pub const FORCED_LAVAPIPE: Target =
    Target::emulated("forced-lavapipe", Driver::Lavapipe, "default");
/// SwiftShader as the worst GPU that Direct3D and Vulkan allow.
pub const HOSTILE: Target = Target::emulated("hostile", Driver::SwiftShader, "hostile");

/// A device that can present, with a sparse queue of its own. On such a device the runtime relays
/// its binds, and only then does the Khronos layer check hazards between submissions after a bind.
pub const PRESENTING: Target = Target {
    presents: true,
    ..Target::emulated("presenting", Driver::SwiftShader, "separate-queue")
};

/// Where a test runs unless it says otherwise.
pub const DRIVERS: &[Target] = &[LAVAPIPE, SWIFTSHADER, FORCED_LAVAPIPE];
/// Where the mapping tests run as well: the emulation layer under each profile.
pub const PROFILES: &[Target] = &[
    Target::profile("single-tail"),
    Target::profile("aligned-mips"),
    Target::profile("metadata"),
    Target::profile("separate-queue"),
    Target::profile("non-strict"),
    HOSTILE,
];

impl Target {
    /// A driver under the emulation layer, with these profiles.
    pub const fn emulated(name: &'static str, driver: Driver, profiles: &'static str) -> Self {
        Self {
            name,
            driver,
            emulation: Some(profiles),
            presents: false,
        }
    }

    /// SwiftShader under one profile, which names the target.
    pub const fn profile(name: &'static str) -> Self {
        Self::emulated(name, Driver::SwiftShader, name)
    }

    const fn bare(name: &'static str, driver: Driver) -> Self {
        Self {
            name,
            driver,
            emulation: None,
            presents: false,
        }
    }
}

const SCRAMBLED: &str = "lavapipe scrambles draws into a sparse image that is wider than one tile";
const NO_MSAA: &str = "lavapipe has no sparse multisampled images";

/// The full name of each test that must fail, and the driver's fault that makes it.
pub const EXPECTED_FAILURES: &[(&str, &str)] = &[
    (
        "lavapipe::duplicates::random::mixed_work_matches_a_dense_model",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::rendered::a_preserved_tile_survives_eviction",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::rendered::a_rendered_tile_survives_a_scroll",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::rendered::a_tile_whose_rendering_mapping_is_gone_is_refused",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::rendered::duplicates_within_the_render_area_are_refused",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::stale::a_load_op_clear_spares_the_tiles_inside_it",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::stale::a_multisampled_target_is_cleared",
        NO_MSAA,
    ),
    (
        "lavapipe::duplicates::stale::a_prepared_tile_cannot_change_before_its_submission",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::stale::a_whole_copy_ends_staleness_and_a_partial_one_does_not",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::stale::any_mip_and_layer_is_cleared",
        SCRAMBLED,
    ),
    ("lavapipe::duplicates::stale::depth_is_cleared", SCRAMBLED),
    (
        "lavapipe::duplicates::stale::manual_lists_and_refuses",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::stale::newly_null_tiles_are_stale",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::stale::nothing_stale_records_nothing",
        SCRAMBLED,
    ),
    (
        "lavapipe::duplicates::stale::only_touched_stale_tiles_are_cleared_in_merged_rectangles",
        SCRAMBLED,
    ),
];
