//! The pointers that C passes.
//!
//! Only a C caller can make one of these types, and it promises what the top of the header asks:
//! that a pointer is NULL, or valid for its type and its count until the call returns. So this
//! module holds the unsafe code, and its methods are sound as long as each `count` is the one that
//! the header gives for that pointer.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char, c_void};
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tilebind::d3d12::CommandQueue;
use tilebind::{
    Argument, Context, Device, Error, Resource, Result, TilePool, TiledBuffer, TiledImage, Upload,
};
use tilebind_model::error::{at_most, require};

use crate::base::*;

/// More than any struct will grow to. It catches a `StructSize` that was never set.
const MAX_STRUCT_BYTES: u32 = 1024;

pub(crate) fn invalid(name: &'static str, reason: &'static str) -> Error {
    let argument = Argument::new(name);
    Error::Invalid { argument, reason }
}

pub(crate) fn ensure(condition: bool, name: &'static str, reason: &'static str) -> Result<()> {
    require(condition, Argument::new(name), reason)
}

/// Refuses `flags` with a bit outside `known`.
pub(crate) fn known_flags(name: &'static str, flags: u32, known: u32) -> Result<()> {
    ensure(
        flags & !known == 0,
        name,
        "has a bit that is not allowed here",
    )
}

/// Refuses a pointer that cannot hold `count` values of its type.
fn check<T>(name: &'static str, pointer: *const T, count: usize) -> Result<()> {
    ensure(!pointer.is_null(), name, "is NULL")?;
    ensure(pointer.is_aligned(), name, "is misaligned")?;
    let fits = count <= isize::MAX.cast_unsigned() / size_of::<T>();
    ensure(fits, name, "is longer than memory")
}

/// A struct that can grow.
///
/// # Safety
/// It is `repr(C)`, starts with a `u32` that is its size, and all zeros are a valid value.
pub unsafe trait Growable: Copy {
    /// Its size in the first release. Set this when the struct first grows, and start new fields
    /// at this offset: an older caller's padding may hold anything.
    const FIRST_SIZE: usize = size_of::<Self>();
}

fn struct_size<T: Growable>(name: &'static str, pointer: *const T) -> Result<usize> {
    check(name, pointer, 1)?;
    // SAFETY: every version of the struct starts with its size.
    let size = unsafe { pointer.cast::<u32>().read() };
    let argument = Argument::new(name).dot("StructSize");
    let enough = size as usize >= T::FIRST_SIZE;
    require(
        enough,
        argument,
        "is too small: set it to the struct's sizeof",
    )?;
    at_most(argument, size, MAX_STRUCT_BYTES)?;
    Ok(size as usize)
}

/// `const T *`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct In<T>(*const T);

impl<T: Copy> In<T> {
    pub(crate) fn get(self, name: &'static str) -> Result<T> {
        Ok(self.array(name, 1)?[0])
    }

    pub(crate) fn optional(self, name: &'static str) -> Result<Option<T>> {
        (!self.0.is_null()).then(|| self.get(name)).transpose()
    }

    /// An empty array may be NULL.
    pub(crate) fn array(&self, name: &'static str, count: usize) -> Result<&[T]> {
        if count == 0 {
            return Ok(&[]);
        }
        check(name, self.0, count)?;
        // SAFETY: the caller's promise.
        Ok(unsafe { std::slice::from_raw_parts(self.0, count) })
    }

    pub(crate) fn optional_array(&self, name: &'static str, count: u32) -> Result<Option<&[T]>> {
        let array = (!self.0.is_null()).then(|| self.array(name, count as usize));
        array.transpose()
    }

    /// # Safety
    /// `U` must have the layout of `T`, and every `T` must be a valid `U`.
    pub(crate) unsafe fn cast<U>(self) -> In<U> {
        In(self.0.cast())
    }
}

impl<T: Growable> In<T> {
    /// Reads a struct of any version. What an older one lacks is zero.
    pub(crate) fn grown(self, name: &'static str) -> Result<T> {
        let size = struct_size(name, self.0)?;
        let known = size.min(size_of::<T>());
        // SAFETY: the caller's struct has `size` bytes, and zeros are valid for `T`.
        let (value, unknown) = unsafe {
            let (from, mut value) = (self.0.cast::<u8>(), std::mem::zeroed::<T>());
            from.copy_to_nonoverlapping((&raw mut value).cast(), known);
            (
                value,
                std::slice::from_raw_parts(from.add(known), size - known),
            )
        };
        if unknown.iter().any(|&byte| byte != 0) {
            let text = format!("{name} sets a field that this version of the library lacks");
            return Err(Error::Unsupported(text));
        }
        Ok(value)
    }

    /// Reads an array whose stride is its elements' `StructSize`.
    pub(crate) fn grown_array(self, name: &'static str, count: u32) -> Result<Vec<T>> {
        at_most(Argument::new(name).dot("len"), count, TILEBIND_MAX_LIST)?;
        let mut stride = 0;
        let each = (0..count as usize).map(|index| {
            let element = self.0.wrapping_byte_add(index * stride);
            let size = struct_size(name, element)?;
            let argument = Argument::new(name).at(index).dot("StructSize");
            require(
                index == 0 || size == stride,
                argument,
                "differs from the first",
            )?;
            stride = size;
            Self(element).grown(name)
        });
        each.collect()
    }
}

impl In<c_void> {
    pub(crate) fn is_null(&self) -> bool {
        self.0.is_null()
    }

    pub(crate) fn bytes(&self, name: &'static str, size: u64) -> Result<&[u8]> {
        if size == 0 {
            return Ok(&[]);
        }
        let (start, size) = (self.0.cast(), usize::try_from(size).unwrap_or(usize::MAX));
        check::<u8>(name, start, size)?;
        // SAFETY: the caller's promise.
        Ok(unsafe { std::slice::from_raw_parts(start, size) })
    }
}

impl In<c_char> {
    /// Text for the caller to read, which must outlive its use.
    pub(crate) fn lend(text: &CStr) -> Self {
        Self(text.as_ptr())
    }

    pub(crate) fn c_str(&self) -> Option<&CStr> {
        // SAFETY: the caller's promise.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) })
    }

    /// The text, with U+FFFD for what is not UTF-8; `default` for NULL.
    pub(crate) fn text_or(&self, default: &'static str) -> Cow<'_, str> {
        self.c_str().map_or(default.into(), CStr::to_string_lossy)
    }
}

/// `T *`.
#[repr(transparent)]
pub struct Out<T>(*mut T);

/// An output that was checked before the call did anything, and so cannot fail it afterwards.
pub(crate) struct Slot<T>(*mut T);

impl<T> Out<T> {
    pub(crate) fn required(&self, name: &'static str) -> Result<Slot<T>> {
        check(name, self.0, 1).map(|()| Slot(self.0))
    }

    pub(crate) fn optional(&self, name: &'static str) -> Result<Slot<T>> {
        if self.0.is_null() {
            return Ok(Slot(self.0));
        }
        self.required(name)
    }
}

impl<T> Slot<T> {
    pub fn is_null(&self) -> bool {
        self.0.is_null()
    }

    pub fn set(&self, value: T) {
        self.fill(1, [value]);
    }

    /// Writes up to `count` values.
    pub fn fill(&self, count: u32, values: impl IntoIterator<Item = T>) {
        let count = if self.is_null() { 0 } else { count as usize };
        for (index, value) in (0..count).zip(values) {
            // SAFETY: the caller's promise.
            unsafe { self.0.add(index).write(value) };
        }
    }

    /// What the caller put in an argument that goes both ways; the default for NULL.
    pub fn get(&self) -> T
    where
        T: Copy + Default,
    {
        // SAFETY: the caller's promise.
        unsafe { self.0.as_ref() }.copied().unwrap_or_default()
    }
}

impl<T: Growable> Out<T> {
    /// Fills a struct of any version, all but its `StructSize`. What only a newer one has is zeroed.
    pub(crate) fn set_grown(&self, name: &'static str, value: T) -> Result<()> {
        let size = struct_size(name, self.0)?;
        let (to, known) = (self.0.cast::<u8>(), size.min(size_of::<T>()));
        // SAFETY: the caller's struct has `size` bytes.
        unsafe {
            to.copy_from_nonoverlapping((&raw const value).cast(), known);
            to.add(known).write_bytes(0, size - known);
            self.0.cast::<u32>().write(size as u32);
        }
        Ok(())
    }
}

impl Out<c_void> {
    /// Fills a buffer of `size` bytes with the `needed` ones that `read` gives.
    pub(crate) fn set_bytes(
        &self,
        size: u64,
        needed: u64,
        read: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<()> {
        tilebind_model::error::equal(Argument::new("DataSize"), size.min(needed), needed)?;
        ensure(needed == 0 || !self.0.is_null(), "pData", "is NULL")?;
        let bytes = read()?;
        // SAFETY: the caller's buffer has `size` bytes, which is at least `needed`.
        unsafe {
            let count = bytes.len().min(needed as usize);
            bytes.as_ptr().copy_to_nonoverlapping(self.0.cast(), count);
        }
        Ok(())
    }
}

/// A list that a call returns: an array, and a count that is its capacity on the way in.
pub(crate) struct List<T>(Slot<u32>, Slot<T>);

impl<T> List<T> {
    pub fn new(count: Slot<u32>, items: Slot<T>) -> Result<Self> {
        let counted = items.is_null() || !count.is_null();
        ensure(counted, "pCount", "is NULL, but there is an array")?;
        Ok(Self(count, items))
    }

    pub fn set(self, items: impl ExactSizeIterator<Item = T>) {
        let total = u32::try_from(items.len()).unwrap_or(u32::MAX);
        if !self.1.is_null() {
            self.1.fill(self.0.get(), items);
        }
        self.0.set(total);
    }
}

/// What a handle points to. Sharing one type lets a handle of the wrong kind be refused.
pub(crate) enum Object {
    Device(Device),
    Queue(CommandQueue, Device),
    Pool {
        pool: TilePool,
        name: CString,
        heap: bool,
    },
    Buffer(TiledBuffer, CString),
    Image(TiledImage, CString),
    Upload(Mutex<Upload>),
}

/// `text` for C, which would take a zero inside it for the end.
pub(crate) fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\u{FFFD}")).unwrap_or_default()
}

/// `T *` for an opaque `T`: NULL, or one reference to an [`Object`].
#[repr(transparent)]
pub struct Handle<T>(*const Object, PhantomData<T>);

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Handle<T> {}

impl<T> Out<Handle<T>> {
    /// Gives the caller a handle to what `make` makes, or NULL if that fails.
    pub(crate) fn create(
        &self,
        name: &'static str,
        make: impl FnOnce() -> Result<Object>,
    ) -> Result<()> {
        let slot = self.required(name)?;
        slot.set(Handle(std::ptr::null(), PhantomData));
        slot.set(Handle(Arc::into_raw(Arc::new(make()?)), PhantomData));
        Ok(())
    }
}

impl<T> Handle<T> {
    pub(crate) fn object(&self, name: &'static str) -> Result<&Object> {
        check(name, self.0, 1)?;
        // SAFETY: the caller holds a reference until the call returns.
        Ok(unsafe { &*self.0 })
    }

    /// What `get` gives, or `None` for NULL.
    pub(crate) fn optional<'a, U>(
        &'a self,
        get: impl FnOnce(&'a Self) -> Result<U>,
    ) -> Result<Option<U>> {
        (!self.0.is_null()).then(|| get(self)).transpose()
    }

    pub(crate) fn add_ref(self, name: &'static str) -> Result<()> {
        check(name, self.0, 1)?;
        // SAFETY: the pointer came from `Arc::into_raw`, and the caller holds a reference.
        unsafe { Arc::increment_strong_count(self.0) };
        Ok(())
    }

    pub(crate) fn release(self, name: &'static str) -> Result<()> {
        check(name, self.0, 1)?;
        // SAFETY: the pointer came from `Arc::into_raw`, and the caller gives up its reference.
        unsafe { Arc::decrement_strong_count(self.0) };
        Ok(())
    }
}

impl Handle<TilebindDevice> {
    pub(crate) fn get(&self) -> Result<&Device> {
        match self.object("pDevice")? {
            Object::Device(device) => Ok(device),
            _ => Err(invalid("pDevice", "is not a device")),
        }
    }

    pub(crate) fn context(&self) -> Result<&Context> {
        Ok(self.get()?.context())
    }
}

impl Handle<TilebindQueue> {
    pub(crate) fn get(&self) -> Result<(&CommandQueue, &Device)> {
        match self.object("pQueue")? {
            Object::Queue(queue, device) => Ok((queue, device)),
            _ => Err(invalid("pQueue", "is not a queue")),
        }
    }
}

impl Handle<TilebindPool> {
    pub(crate) fn get(&self, name: &'static str) -> Result<&TilePool> {
        match self.object(name)? {
            Object::Pool { pool, .. } => Ok(pool),
            _ => Err(invalid(name, "is not a tile pool or a heap")),
        }
    }
}

impl Handle<TilebindResource> {
    pub(crate) fn get(&self, name: &'static str) -> Result<&Resource> {
        match self.object(name)? {
            Object::Buffer(buffer, _) => Ok(buffer),
            Object::Image(image, _) => Ok(image),
            _ => Err(invalid(name, "is not a tiled resource")),
        }
    }

    pub(crate) fn image(&self, name: &'static str) -> Result<&TiledImage> {
        match self.object(name)? {
            Object::Image(image, _) => Ok(image),
            _ => Err(invalid(name, "is not an image")),
        }
    }
}

impl Handle<TilebindUpload> {
    pub(crate) fn lock(&self) -> Result<MutexGuard<'_, Upload>> {
        match self.object("pUpload")? {
            Object::Upload(upload) => Ok(upload.lock().unwrap_or_else(PoisonError::into_inner)),
            _ => Err(invalid("pUpload", "is not an upload")),
        }
    }
}

/// A callback's `pUserData`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct UserData(*mut c_void);

// SAFETY: it is only handed back to its callback, which the header says may run on any thread.
unsafe impl Send for UserData {}
// SAFETY: as for `Send`.
unsafe impl Sync for UserData {}
