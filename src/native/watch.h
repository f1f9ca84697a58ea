// Calls JavaScript from the thread's event loop whenever a descriptor is readable.
#pragma once

#include <node_api.h>
#include <uv.h>

#include <functional>

namespace weir {

// libuv lets go of a handle only on a later turn, so a Watch deletes itself, some time after stop().
class Watch {
 public:
  // `onTeardown` runs if the thread ends first, by whatever means, and must call stop().
  static Watch* start(napi_env env, int fd, napi_value callback, std::function<void()> onTeardown);
  void stop();

 private:
  Watch() = default;
  void notify();

  napi_env env_;
  napi_ref callback_;
  napi_async_context context_;
  napi_async_cleanup_hook_handle hook_;
  std::function<void()> onTeardown_;
  uv_poll_t poll_;
};

}  // namespace weir
