// Which of the process's threads goes first when two want one core. See precedence.ts.
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <filesystem>

#include "addon.h"

namespace weir {
namespace {

// `sched_attr`, which glibc declares only from 2.41 (sched_setattr(2)).
struct Attributes {
  uint32_t size, policy;
  uint64_t flags;
  int32_t nice;
  uint32_t priority;
  uint64_t slice, deadline, period;
};

// Longer than any default. From Linux 6.12, a waking thread goes ahead of one with a longer slice.
constexpr uint64_t kLongSliceNanoseconds = 4'000'000;

// Leaves alone a thread with another policy, such as a real-time one. A refusal costs only promptness.
void reschedule(pid_t thread, uint32_t from, uint32_t to, uint64_t slice) {
  Attributes attributes{};
  if (syscall(SYS_sched_getattr, thread, &attributes, sizeof attributes, 0) != 0 || attributes.policy != from) return;
  attributes.policy = to;
  attributes.slice = slice;
  syscall(SYS_sched_setattr, thread, &attributes, 0);
}

const Export deferThreads("deferThreads", [](const Call&) -> napi_value {
  std::error_code ignored;
  for (const auto& task : std::filesystem::directory_iterator("/proc/self/task", ignored)) {
    reschedule(std::stoi(task.path().filename()), SCHED_OTHER, SCHED_BATCH, kLongSliceNanoseconds);
  }
  return nullptr;
});

const Export promptThread("promptThread", [](const Call&) -> napi_value {
  reschedule(0, SCHED_BATCH, SCHED_OTHER, 0);
  return nullptr;
});

}  // namespace
}  // namespace weir
