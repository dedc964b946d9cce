//! Every driver workaround, with its driver, its versions and its symptom.

use ash::vk;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quirk {
    GranularityInBlocks,
    DepthReportedAsColour,
    NoMergedBinds,
}

struct Row {
    quirk: Quirk,
    driver: vk::DriverId,
    /// Given `driverVersion`.
    applies: fn(u32) -> bool,
    symptom: &'static str,
}

/// lavapipe's `driverVersion` is a constant, so its rows only widen what the runtime accepts.
const TABLE: &[Row] = &[
    Row {
        quirk: Quirk::GranularityInBlocks,
        driver: vk::DriverId::MESA_LLVMPIPE,
        applies: |_| true,
        symptom: "lavapipe 25.0 reports the granularity of BC images in blocks, but binds in texels",
    },
    Row {
        quirk: Quirk::DepthReportedAsColour,
        driver: vk::DriverId::MESA_LLVMPIPE,
        applies: |_| true,
        symptom: "lavapipe 25.0 names the colour aspect in the sparse requirements of depth images",
    },
    Row {
        quirk: Quirk::NoMergedBinds,
        driver: vk::DriverId::NVIDIA_PROPRIETARY,
        applies: |version| version >> 22 < 535,
        symptom: "NVIDIA before r535 is reported to mishandle binds of several tiles",
    },
];

pub(crate) fn of(driver: vk::DriverId, version: u32) -> Vec<Quirk> {
    let rows = TABLE
        .iter()
        .filter(|row| row.driver == driver && (row.applies)(version));
    rows.inspect(|row| tracing::debug!(symptom = row.symptom, "driver workaround"))
        .map(|row| row.quirk)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_is_off_only_for_old_nvidia_drivers() {
        assert_eq!(
            of(vk::DriverId::NVIDIA_PROPRIETARY, 530 << 22 | 41 << 14),
            [Quirk::NoMergedBinds]
        );
        assert_eq!(of(vk::DriverId::NVIDIA_PROPRIETARY, 535 << 22), []);
        assert_eq!(of(vk::DriverId::MESA_RADV, 1), []);
    }
}
