//! The host's waits and signals. The driver knows nothing of a job until the worker has run it, so
//! each of them first waits for the worker.

use std::ffi::c_void;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use ash::{prelude::VkResult, vk};

use super::Queues;
use super::schedule::{Schedule, Seen};
use crate::emulation::Emulation;
use crate::loader::ffi::{array, code, find};
use crate::loader::util::lock;
use crate::loader::{Device, hooks};

/// How long a wait in the driver lasts before it looks whether the worker has lost the device.
const SLICE: Duration = Duration::from_millis(100);

/// When a wait gives up, if ever.
#[derive(Clone, Copy)]
struct Deadline(Option<Instant>);

impl Deadline {
    const NEVER: Self = Self(None);

    fn after(nanoseconds: u64) -> Self {
        Self(Instant::now().checked_add(Duration::from_nanos(nanoseconds)))
    }

    /// The time left, but at most `limit`.
    fn left(self, limit: Duration) -> Duration {
        self.0.map_or(limit, |end| {
            limit.min(end.saturating_duration_since(Instant::now()))
        })
    }
}

impl Queues {
    /// Waits until the schedule is `done`. Fails with `TIMEOUT` or `ERROR_DEVICE_LOST`.
    fn until(&self, deadline: Deadline, done: impl Fn(&Schedule) -> bool) -> VkResult<()> {
        let mut schedule = lock(&self.schedule);
        loop {
            if schedule.lost {
                return Err(vk::Result::ERROR_DEVICE_LOST);
            } else if done(&schedule) {
                return Ok(());
            }
            let left = deadline.left(Duration::from_secs(60));
            if left.is_zero() {
                return Err(vk::Result::TIMEOUT);
            }
            schedule = self
                .progress
                .wait_timeout(schedule, left)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
    }

    fn alive(&self) -> VkResult<()> {
        self.until(Deadline::NEVER, |_| true)
    }

    /// Repeats a wait in the driver, which is given its timeout, until it ends or time is up.
    fn in_slices(
        &self,
        deadline: Deadline,
        slice: Duration,
        wait: impl Fn(u64) -> vk::Result,
    ) -> VkResult<()> {
        loop {
            self.alive()?;
            let left = deadline.left(slice);
            match wait(left.as_nanos() as u64) {
                vk::Result::TIMEOUT if !left.is_zero() => {}
                result => return result.result(),
            }
        }
    }

    fn holds(&self, fence: vk::Fence) -> bool {
        lock(&self.schedule).jobs().any(|job| job.fence == fence)
    }

    fn see(&self, seen: impl IntoIterator<Item = Seen>) {
        if self.hostile {
            seen.into_iter()
                .for_each(|seen| lock(&self.schedule).see(seen));
        }
    }

    /// Waits for the jobs of one queue or of all, and then for the driver.
    fn idle(
        &self,
        queue: Option<vk::Queue>,
        wait: impl FnOnce(vk::Queue) -> vk::Result,
    ) -> VkResult<()> {
        self.until(Deadline::NEVER, |schedule| {
            !schedule
                .jobs()
                .any(|job| queue.is_none_or(|q| q == job.queue))
        })?;
        let driver = lock(&self.driver);
        wait(*driver).result()?;
        drop(driver);
        self.see([Seen::Idle(queue)]);
        Ok(())
    }
}

hooks!(
    /// Waits, and the objects that are waited on.
    impl Device<Emulation> {
        fn vkQueueWaitIdle(cx: _, next: _, queue: vk::Queue) -> vk::Result {
            code(cx.queues.idle(Some(queue), |driver| next(driver)))
        }

        fn vkDeviceWaitIdle(cx: _, next: _, device: vk::Device) -> vk::Result {
            code(cx.queues.idle(None, |_| next(device)))
        }

        fn vkQueuePresentKHR(
            cx: _,
            next: _,
            queue: vk::Queue,
            info: *const vk::PresentInfoKHR<'_>,
        ) -> vk::Result {
            let waits = array((*info).p_wait_semaphores, (*info).wait_semaphore_count);
            let handed_over = cx.queues.until(Deadline::NEVER, |schedule| {
                !schedule.jobs().any(|job| {
                    (job.queue, job.binds) == (queue, false)
                        || waits.iter().any(|&s| job.mentions(s))
                })
            });
            handed_over.err().unwrap_or_else(|| {
                let driver = lock(&cx.queues.driver);
                next(*driver, info)
            })
        }

        fn vkWaitForFences(
            cx: _,
            next: _,
            device: vk::Device,
            count: u32,
            first: *const vk::Fence,
            all: vk::Bool32,
            timeout: u64,
        ) -> vk::Result {
            let (queues, fences, deadline) =
                (&cx.queues, array(first, count), Deadline::after(timeout));
            let result = if all != vk::FALSE || count == 1 {
                let handed_over =
                    |schedule: &Schedule| !schedule.jobs().any(|job| fences.contains(&job.fence));
                let wait = |timeout| next(device, count, first, all, timeout);
                queues
                    .until(deadline, handed_over)
                    .and_then(|()| queues.in_slices(deadline, SLICE, wait))
            } else {
                // Any fence will do, so wait briefly for those that the driver has, and look again.
                queues.in_slices(deadline, Duration::from_millis(1), |timeout| {
                    let known: Vec<_> = fences
                        .iter()
                        .copied()
                        .filter(|&fence| !queues.holds(fence))
                        .collect();
                    if known.is_empty() {
                        std::thread::sleep(Duration::from_nanos(timeout));
                        return vk::Result::TIMEOUT;
                    }
                    next(device, known.len() as u32, known.as_ptr(), all, timeout)
                })
            };
            let signalled = |fence: &&vk::Fence| {
                result.is_ok()
                    && !queues.holds(**fence)
                    && cx.next.get_fence_status(**fence) == Ok(true)
            };
            queues.see(
                fences
                    .iter()
                    .filter(signalled)
                    .map(|&fence| Seen::Fence(fence)),
            );
            code(result)
        }

        fn vkGetFenceStatus(cx: _, next: _, device: vk::Device, fence: vk::Fence) -> vk::Result {
            let status = || {
                if cx.queues.holds(fence) {
                    vk::Result::NOT_READY
                } else {
                    next(device, fence)
                }
            };
            let result = cx.queues.alive().and_then(|()| status().result());
            cx.queues.see(result.map(|()| Seen::Fence(fence)));
            code(result)
        }

        /// The program may see a job's signal while the worker is still in the call that made it.
        fn vkDestroyFence(
            cx: _,
            next: _,
            device: vk::Device,
            fence: vk::Fence,
            allocator: *const c_void,
        ) {
            if cx.queues.holds(fence) {
                drop(lock(&cx.queues.driver));
            }
            next(device, fence, allocator);
        }

        fn vkCreateSemaphore(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::SemaphoreCreateInfo<'_>,
            allocator: *const c_void,
            out: *mut vk::Semaphore,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS
                && let Some(kind) = find::<vk::SemaphoreTypeCreateInfo<'_>>((*info).p_next)
                && kind.semaphore_type == vk::SemaphoreType::TIMELINE
            {
                lock(&cx.queues.schedule)
                    .timelines
                    .insert(*out, kind.initial_value);
            }
            result
        }

        fn vkDestroySemaphore(
            cx: _,
            next: _,
            device: vk::Device,
            semaphore: vk::Semaphore,
            allocator: *const c_void,
        ) {
            // As for fences; and a new semaphore with this handle must not inherit the job's value.
            let _ = cx.queues.until(Deadline::NEVER, |schedule| {
                !schedule
                    .running()
                    .is_some_and(|job| job.mentions(semaphore))
            });
            lock(&cx.queues.schedule).timelines.remove(&semaphore);
            next(device, semaphore, allocator);
        }

        fn vkSignalSemaphore(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::SemaphoreSignalInfo<'_>,
        ) -> vk::Result {
            let result = next(device, info);
            if result == vk::Result::SUCCESS {
                lock(&cx.queues.schedule).signal_from_host((*info).semaphore, (*info).value);
                cx.queues.work.notify_all();
            }
            result
        }

        fn vkWaitSemaphores(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::SemaphoreWaitInfo<'_>,
            timeout: u64,
        ) -> vk::Result {
            let result = cx
                .queues
                .in_slices(Deadline::after(timeout), SLICE, |timeout| {
                    next(device, info, timeout)
                });
            let count = if result.is_ok() {
                (*info).semaphore_count
            } else {
                0
            };
            let waits = array((*info).p_semaphores, count)
                .iter()
                .zip(array((*info).p_values, count));
            let reached = |wait: &(&vk::Semaphore, &u64)| {
                cx.next
                    .get_semaphore_counter_value(*wait.0)
                    .is_ok_and(|value| value >= *wait.1)
            };
            cx.queues.see(
                waits
                    .filter(reached)
                    .map(|(&semaphore, &value)| Seen::Semaphore(semaphore, value)),
            );
            code(result)
        }

        fn vkGetSemaphoreCounterValue(
            cx: _,
            next: _,
            device: vk::Device,
            semaphore: vk::Semaphore,
            value: *mut u64,
        ) -> vk::Result {
            let result = cx
                .queues
                .alive()
                .and_then(|()| next(device, semaphore, value).result());
            cx.queues
                .see(result.map(|()| Seen::Semaphore(semaphore, *value)));
            code(result)
        }

        fn vkGetQueryPoolResults(
            cx: _,
            next: _,
            device: vk::Device,
            pool: vk::QueryPool,
            first: u32,
            count: u32,
            size: usize,
            data: *mut c_void,
            stride: u64,
            flags: vk::QueryResultFlags,
        ) -> vk::Result {
            let waits = flags.contains(vk::QueryResultFlags::WAIT);
            let drained = cx.queues.until(Deadline::NEVER, |schedule| {
                !waits || schedule.ready().is_none()
            });
            drained
                .err()
                .unwrap_or_else(|| next(device, pool, first, count, size, data, stride, flags))
        }
    }
);
