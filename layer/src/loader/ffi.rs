//! Reading what a Vulkan call points to, and keeping panics on this side of it.

use std::ffi::{CStr, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};

use ash::vk;

/// What a Vulkan function returns when the layer cannot carry it out.
pub trait Failure {
    const FAILURE: Self;
}

impl Failure for () {
    const FAILURE: Self = ();
}

impl Failure for vk::Result {
    const FAILURE: Self = Self::ERROR_UNKNOWN;
}

impl Failure for vk::Bool32 {
    const FAILURE: Self = vk::FALSE;
}

impl Failure for vk::PFN_vkVoidFunction {
    const FAILURE: Self = None;
}

/// Runs the body of an entry point. A panic has printed its message and ends here.
#[inline(always)]
pub fn guard<R: Failure>(body: impl FnOnce() -> R) -> R {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or(R::FAILURE)
}

/// The code that stands for a result.
pub fn code(result: Result<(), vk::Result>) -> vk::Result {
    result.err().unwrap_or(vk::Result::SUCCESS)
}

/// A Vulkan array, empty when its pointer is null.
///
/// # Safety
/// A pointer that is not null has `count` elements that live for `'a`.
pub unsafe fn array<'a, T>(first: *const T, count: u32) -> &'a [T] {
    if first.is_null() || count == 0 {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(first, count as usize) }
}

/// A C string as text, empty when its pointer is null.
///
/// # Safety
/// A pointer that is not null leads to a terminated string.
pub unsafe fn text(string: *const c_char) -> String {
    if string.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(string) }.to_string_lossy().into()
}

/// Each structure of a `pNext` chain, with its type. Nothing past a header is read.
///
/// # Safety
/// `next` is null or a valid chain, which outlives the iterator.
pub unsafe fn links(next: *const c_void) -> impl Iterator<Item = (vk::StructureType, *mut c_void)> {
    let mut link = next.cast::<vk::BaseInStructure<'_>>();
    std::iter::from_fn(move || {
        let this = link;
        // SAFETY: every structure of a valid chain starts with this header.
        let header = unsafe { this.as_ref() }?;
        link = header.p_next;
        Some((header.s_type, this.cast_mut().cast()))
    })
}

/// The first `T` in a `pNext` chain.
///
/// # Safety
/// `next` is null or a valid chain that lives for `'a`.
pub unsafe fn find<'a, T: vk::TaggedStructure>(next: *const c_void) -> Option<&'a T> {
    // SAFETY: the caller's promise, and the tag names the type.
    unsafe {
        let (_, link) = links(next).find(|link| link.0 == T::STRUCTURE_TYPE)?;
        link.cast::<T>().as_ref()
    }
}

/// The first `T` in a `pNext` chain that the call fills in.
///
/// # Safety
/// As [`find`], and nothing else refers to the structure.
pub unsafe fn find_mut<'a, T: vk::TaggedStructure>(next: *mut c_void) -> Option<&'a mut T> {
    // SAFETY: the caller's promise, and the tag names the type.
    unsafe {
        let (_, link) = links(next).find(|link| link.0 == T::STRUCTURE_TYPE)?;
        link.cast::<T>().as_mut()
    }
}

/// Answers a query that is called once for the count and once for the elements.
///
/// # Safety
/// `count` is valid, and `out` is null or has `*count` elements.
pub unsafe fn enumerate<T, Out>(
    items: &[T],
    count: *mut u32,
    out: *mut Out,
    store: impl Fn(&mut Out, &T),
) {
    // SAFETY: the caller's promise.
    unsafe {
        if out.is_null() {
            *count = items.len() as u32;
            return;
        }
        *count = (*count).min(items.len() as u32);
        for (index, item) in items.iter().take(*count as usize).enumerate() {
            store(&mut *out.add(index), item);
        }
    }
}
