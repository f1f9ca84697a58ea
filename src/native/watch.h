// Calls JavaScript from the thread's event loop whenever a descriptor is readable.
#pragma once

#include <node_api.h>
#include <uv.h>

#include <functional>
#include <memory>

namespace weir {

// libuv lets go of a handle only on a later turn, so a Watch deletes itself, some time after its Pointer is reset.
class Watch {
 public:
  struct Stop {
    void operator()(Watch* watch) const { watch->stop(); }
  };
  using Pointer = std::unique_ptr<Watch, Stop>;

  // `onTeardown` runs if the thread ends first, by whatever means, and must reset the pointer.
  static Pointer start(napi_env env, int fd, napi_value callback, std::function<void()> onTeardown);
  // While muted, it does not call, and the descriptor does not wake the thread.
  void mute(bool muted);

 private:
  Watch() = default;
  void notify();
  void stop();

  napi_env env_;
  napi_ref callback_;
  napi_async_context context_;
  napi_async_cleanup_hook_handle hook_;
  std::function<void()> onTeardown_;
  uv_poll_t poll_;
};

}  // namespace weir
