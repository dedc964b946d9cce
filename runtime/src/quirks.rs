//! Every driver workaround, with its driver, its versions and its symptom.

use ash::vk;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quirk {
    GranularityInBlocks,
    DepthReportedAsColour,
    NoMergedBinds,
    LateSemaphoreUse,
    /// The Khronos layer's synchronization validation (1.4) does not see what a bind signals. It
    /// takes a wait for such a timeline value as never met, stops checking that queue, and reports
    /// a hazard at every present.
    UnseenBindSignals,
}

struct Row {
    quirk: Quirk,
    driver: vk::DriverId,
    /// Given `driverVersion`.
    applies: fn(u32) -> bool,
    symptom: &'static str,
}

/// lavapipe's `driverVersion` is a constant, so its rows must be harmless on every version.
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
        quirk: Quirk::LateSemaphoreUse,
        driver: vk::DriverId::MESA_LLVMPIPE,
        applies: |_| true,
        symptom: "lavapipe 25.0 touches a timeline that it waited on after it has signalled the end of that work",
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

/// The workaround for a layer above the driver. Only a device that can present gets false reports.
///
/// # Safety
/// `device` is made from `physical_device`, which is a Vulkan 1.3 device of `instance`.
pub(crate) unsafe fn of_layers(
    instance: &ash::Instance,
    physical_device: vk::PhysicalDevice,
    device: vk::Device,
) -> Option<Quirk> {
    // SAFETY: the caller vouches for the handles, and the list has the length that was asked for.
    let tools = unsafe {
        instance.get_device_proc_addr(device, c"vkQueuePresentKHR".as_ptr())?;
        let count = instance
            .get_physical_device_tool_properties_len(physical_device)
            .ok()?;
        let mut tools = vec![vk::PhysicalDeviceToolProperties::default(); count];
        instance
            .get_physical_device_tool_properties(physical_device, &mut tools)
            .ok()?;
        tools
    };
    let mut layers = tools.iter().map(|tool| tool.layer_as_c_str());
    layers
        .any(|layer| layer == Ok(c"VK_LAYER_KHRONOS_validation"))
        .then_some(Quirk::UnseenBindSignals)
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
