//! The functions of device extensions that a layer turns on beneath itself. Unless the program has
//! enabled the extension too, `vkGetDeviceProcAddr` must not give them out.

use std::ffi::CStr;

use ash::{ext, khr};

/// An extension's functions, if a layer may turn it on.
pub(super) fn functions(extension: &CStr) -> &'static [&'static str] {
    const TABLE: &[(&CStr, &[&str])] = &[
        (
            ext::external_memory_host::NAME,
            &["vkGetMemoryHostPointerPropertiesEXT"],
        ),
        (
            khr::external_memory_fd::NAME,
            &["vkGetMemoryFdKHR", "vkGetMemoryFdPropertiesKHR"],
        ),
        // Its `vkGetImageSubresourceLayout2EXT` is another extension's too.
        (
            ext::host_image_copy::NAME,
            &[
                "vkCopyImageToImageEXT",
                "vkCopyImageToMemoryEXT",
                "vkCopyMemoryToImageEXT",
                "vkTransitionImageLayoutEXT",
            ],
        ),
        (
            khr::copy_commands2::NAME,
            &[
                "vkCmdBlitImage2KHR",
                "vkCmdCopyBuffer2KHR",
                "vkCmdCopyBufferToImage2KHR",
                "vkCmdCopyImage2KHR",
                "vkCmdCopyImageToBuffer2KHR",
                "vkCmdResolveImage2KHR",
            ],
        ),
    ];
    let row = TABLE.iter().find(|row| row.0 == extension);
    row.map_or(&[], |row| row.1)
}
