//! The emulation layer's settings.

use crate::loader::settings::{Setting, Settings};

pub const SETTINGS: &[Setting] = &[
    Setting {
        name: "force",
        list: false,
    },
    Setting {
        name: "profile",
        list: true,
    },
    Setting {
        name: "seed",
        list: false,
    },
];

const PROFILES: &str =
    "default, single-tail, aligned-mips, metadata, separate-queue, non-strict or hostile";

/// What the emulated GPU is like. The default is strict and forgiving.
#[derive(Clone, Copy, Debug, Default)]
pub struct Config {
    /// Emulate although the driver has sparse binding.
    pub force: bool,
    /// Picks the noise.
    pub seed: u64,
    pub single_tail: bool,
    pub aligned_mips: bool,
    pub metadata: bool,
    pub separate_queue: bool,
    pub non_strict: bool,
    pub hostile: bool,
}

impl Config {
    pub fn read(settings: &mut Settings) -> Self {
        let mut config = Self {
            force: settings.flag("force").unwrap_or(false),
            seed: settings.number("seed").unwrap_or(0),
            ..Self::default()
        };
        for profile in settings.list("profile") {
            match &*profile.to_lowercase() {
                "default" => {}
                "single-tail" => config.single_tail = true,
                "aligned-mips" => config.aligned_mips = true,
                "metadata" => config.metadata = true,
                "separate-queue" => config.separate_queue = true,
                "non-strict" => config.non_strict = true,
                "hostile" => config.hostile = true,
                _ => settings.reject("profile", &profile, PROFILES),
            }
        }
        config
    }
}
