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
        }
    }
}

/// The full name of each test that must fail, and the driver's fault that makes it.
pub const EXPECTED_FAILURES: &[(&str, &str)] = &[];
