//! The host address space of a `VkDeviceMemory`, which the layer rearranges beneath the driver.
//!
//! A page is either *blank* or an *alias*. A blank page is private and costs nothing until it is
//! written; it reads as zeros, or as noise on a device that is not strict. An alias shows a page
//! of the [`Heap`], the one file that holds all of a device's bindable memory.

use std::ffi::{CStr, c_void};
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::Arc;

use super::{TILE, noise};

/// Blank noise repeats after this many bytes.
const NOISE_PERIOD: usize = 64 * TILE;

fn memory_file(name: &CStr) -> io::Result<File> {
    // SAFETY: the name is a C string, and a new descriptor has no other owner.
    unsafe {
        match libc::memfd_create(name.as_ptr(), libc::MFD_CLOEXEC) {
            -1 => Err(io::Error::last_os_error()),
            descriptor => Ok(File::from_raw_fd(descriptor)),
        }
    }
}

/// Lets the process have at least `count` open files, as far as its hard limit allows.
pub fn allow_open_files(count: u64) {
    let mut limit = libc::rlimit64 {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls get a valid structure. After a failure, allocations just run out sooner.
    unsafe {
        if libc::getrlimit64(libc::RLIMIT_NOFILE, &mut limit) == 0 && limit.rlim_cur < count {
            limit.rlim_cur = count.min(limit.rlim_max);
            libc::setrlimit64(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

/// What blank pages read as.
pub struct Blank {
    /// Holds `pattern`, unless that is zeros.
    file: Option<File>,
    pattern: Vec<u8>,
    page_size: usize,
}

impl Blank {
    /// Zeros, or noise from a seed.
    pub fn new(seed: Option<u64>) -> io::Result<Arc<Self>> {
        let (mut file, mut pattern) = (None, vec![0; TILE]);
        if let Some(seed) = seed {
            pattern.resize(NOISE_PERIOD, 0);
            noise::fill(&mut pattern, seed, 0);
            file.insert(memory_file(c"tilebind-noise")?)
                .write_all(&pattern)?;
        }
        // SAFETY: the call has no requirements.
        let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        Ok(Arc::new(Self {
            file,
            pattern,
            page_size,
        }))
    }
}

/// The file behind every allocation. Its offsets are never used twice; freed ones become holes.
pub struct Heap {
    file: File,
    len: u64,
}

impl Heap {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            file: memory_file(c"tilebind-heap")?,
            len: 0,
        })
    }

    /// Adds `len` bytes of zeros, and returns their offset.
    pub fn grow(&mut self, len: usize) -> io::Result<u64> {
        let offset = self.len;
        self.file.set_len(offset + len as u64)?;
        self.len += len as u64;
        Ok(offset)
    }

    /// Gives a range's memory back to the system.
    pub fn release(&self, offset: u64, len: usize) {
        let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        // SAFETY: the descriptor is open. A failure only leaves the memory in use.
        unsafe { libc::fallocate64(self.file.as_raw_fd(), mode, offset as _, len as _) };
    }
}

/// A range of addresses, in whole tiles.
///
/// The driver shares these bytes. The layer touches only those that no running command uses.
pub struct Pages {
    address: usize,
    len: usize,
    /// Whether the layer mapped the range, rather than the driver.
    owned: bool,
    blank: Arc<Blank>,
}

impl Pages {
    /// New blank pages, followed by a spare tile because drivers read a little past the end.
    pub fn new(len: usize, blank: &Arc<Blank>) -> io::Result<Self> {
        // SAFETY: with no fixed address, a new mapping disturbs nothing.
        let address = unsafe { map(None, len + TILE, libc::MAP_PRIVATE, None) }?;
        Self {
            address,
            len,
            owned: true,
            blank: blank.clone(),
        }
        .blanked()
    }

    /// Puts blank pages in place of the driver's.
    ///
    /// # Safety
    /// The range is a mapping of its own, which the driver unmaps only after the result's last use.
    pub unsafe fn replace(
        pointer: *mut c_void,
        len: usize,
        blank: &Arc<Blank>,
    ) -> io::Result<Self> {
        Self {
            address: pointer as usize,
            len,
            owned: false,
            blank: blank.clone(),
        }
        .blanked()
    }

    fn blanked(mut self) -> io::Result<Self> {
        self.detach(0..self.len)?;
        // SAFETY: the range is this object's own. Huge pages would make one written row cost 2 MiB.
        unsafe { libc::madvise(self.pointer(), self.len, libc::MADV_NOHUGEPAGE) };
        Ok(self)
    }

    pub fn pointer(&self) -> *mut c_void {
        self.address as _
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn address_of(&self, range: &Range<usize>) -> usize {
        assert!(range.start <= range.end && range.end <= self.len);
        self.address + range.start
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is mapped for as long as `self` lives.
        unsafe { std::slice::from_raw_parts(self.address_of(&range) as _, range.len()) }
    }

    pub fn bytes_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        // SAFETY: as in `bytes`. No caller holds an alias of the same page meanwhile.
        unsafe { std::slice::from_raw_parts_mut(self.address_of(&range) as _, range.len()) }
    }

    /// Makes whole pages show the heap from `offset` on.
    pub fn alias(&mut self, range: Range<usize>, heap: &Heap, offset: u64) -> io::Result<()> {
        let (address, source) = (self.address_of(&range), (&heap.file, offset));
        // SAFETY: the range is this object's own.
        unsafe { map(Some(address), range.len(), libc::MAP_SHARED, Some(source)) }.map(drop)
    }

    /// Makes whole pages blank, whatever they were.
    pub fn detach(&mut self, range: Range<usize>) -> io::Result<()> {
        let file = self.blank.file.as_ref();
        for piece in periods(range, file.map_or(usize::MAX, |_| NOISE_PERIOD)) {
            let source = file.map(|file| (file, (piece.start % NOISE_PERIOD) as u64));
            // SAFETY: the range is this object's own.
            unsafe {
                map(
                    Some(self.address_of(&piece)),
                    piece.len(),
                    libc::MAP_PRIVATE,
                    source,
                )
            }?;
        }
        Ok(())
    }

    /// Undoes all writes to bytes of blank pages, and frees the pages that lie wholly among them.
    pub fn wipe(&mut self, range: Range<usize>) {
        let page = self.blank.page_size;
        let whole = range.start.next_multiple_of(page)..range.end / page * page;
        // SAFETY: the pages are this object's own, and private ones return to their first state.
        let freed = whole.start < whole.end
            && unsafe {
                libc::madvise(
                    self.address_of(&whole) as _,
                    whole.len(),
                    libc::MADV_DONTNEED,
                )
            } == 0;
        if freed {
            self.rewrite(range.start..whole.start);
            self.rewrite(whole.end..range.end);
        } else {
            self.rewrite(range);
        }
    }

    fn rewrite(&mut self, range: Range<usize>) {
        let blank = self.blank.clone();
        for piece in periods(range, blank.pattern.len()) {
            let pattern = &blank.pattern[piece.start % blank.pattern.len()..][..piece.len()];
            // Reading an untouched page costs no memory; writing it would.
            if self.bytes(piece.clone()) != pattern {
                self.bytes_mut(piece).copy_from_slice(pattern);
            }
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.owned {
            // SAFETY: the range is this object's own, and the driver has let go of it.
            unsafe { libc::munmap(self.pointer(), self.len + TILE) };
        }
    }
}

/// Cuts a range at each multiple of `period`.
fn periods(mut range: Range<usize>, period: usize) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = range.start;
        range.start = range.end.min((start / period + 1).saturating_mul(period));
        (start < range.start).then_some(start..range.start)
    })
}

/// # Safety
/// The caller owns whatever is mapped at `address`, which is replaced.
unsafe fn map(
    address: Option<usize>,
    len: usize,
    sharing: i32,
    source: Option<(&File, u64)>,
) -> io::Result<usize> {
    let flags = sharing
        | libc::MAP_NORESERVE
        | address.map_or(0, |_| libc::MAP_FIXED)
        | source.map_or(libc::MAP_ANONYMOUS, |_| 0);
    let (file, offset) = source.map_or((-1, 0), |(file, offset)| (file.as_raw_fd(), offset));
    let (address, access) = (address.unwrap_or(0), libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: the caller's promise.
    match unsafe { libc::mmap64(address as _, len, access, flags, file, offset as _) } {
        libc::MAP_FAILED => Err(io::Error::last_os_error()),
        mapped => Ok(mapped as usize),
    }
}
