// Joins an epoll set to its thread's event loop, and calls JavaScript from there.
#pragma once

#include <node_api.h>
#include <uv.h>

#include <memory>

namespace weir {

// libuv lets go of a handle only on a later turn, so a Pump deletes itself, some time after its Pointer is reset.
class Pump {
 public:
  class Owner {
   public:
    // Does what is to be done, without waiting.
    virtual void serve() = 0;
    // Waits for work and does it, until the event loop has some or JavaScript has run. True in the latter case.
    // `loopDeadline` is the loop's next timer, in ms of the monotonic clock.
    virtual bool sleep(double loopDeadline) = 0;
    // The thread is ending. It must reset its Pointer.
    virtual void close() = 0;
  };
  struct Stop {
    void operator()(Pump* pump) const { pump->stop(); }
  };
  using Pointer = std::unique_ptr<Pump, Stop>;

  // Has the loop call `serve` whenever `sockets` or `timer` is readable.
  static Pointer watch(napi_env env, napi_value callback, Owner& owner, int sockets, int timer);
  // Has the thread sleep in `sleep` and never in the loop, which saves a system call for every wake-up.
  static Pointer lead(napi_env env, napi_value callback, Owner& owner);

  // Readable when the loop has work.
  int loopFd() const { return uv_backend_fd(loop_); }
  // While muted, `sockets` is not watched.
  void mute(bool muted);
  void callJavaScript();

 private:
  Pump(napi_env env, napi_value callback, Owner& owner, bool leads);
  static void onReadable(uv_poll_t* poll, int status, int events);
  void turn();
  void stop();

  const napi_env env_;
  const bool leads_;
  // Null once stopped.
  Owner* owner_;
  uv_loop_t* loop_;
  napi_ref callback_;
  napi_async_context context_;
  napi_async_cleanup_hook_handle hook_;
  // Two polls, or a prepare and an idle handle.
  uv_any_handle handles_[2];
  int open_ = 2;
};

}  // namespace weir
