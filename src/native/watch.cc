#include "watch.h"

#include <stdexcept>
#include <utility>

namespace weir {

Watch::Pointer Watch::start(napi_env env, int fd, napi_value callback, std::function<void()> onTeardown) {
  napi_valuetype type;
  if (napi_typeof(env, callback, &type) != napi_ok || type != napi_function) {
    throw std::invalid_argument("The callback must be a function");
  }
  uv_loop_t* loop;
  napi_get_uv_event_loop(env, &loop);
  auto watch = new Watch();
  if (int error = uv_poll_init(loop, &watch->poll_, fd)) {
    delete watch;
    throw std::runtime_error(uv_strerror(error));
  }
  watch->env_ = env;
  watch->onTeardown_ = std::move(onTeardown);
  watch->poll_.data = watch;

  napi_value name;
  napi_create_string_utf8(env, "weir:udp", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, callback, name, &watch->context_);
  napi_create_reference(env, callback, 1, &watch->callback_);
  // An asynchronous hook keeps the loop turning until the handle has closed.
  auto teardown = [](napi_async_cleanup_hook_handle, void* data) {
    auto self = static_cast<Watch*>(data);
    if (self->onTeardown_) std::exchange(self->onTeardown_, nullptr)();
  };
  napi_add_async_cleanup_hook(env, teardown, watch, &watch->hook_);
  watch->mute(false);
  return Pointer(watch);
}

void Watch::mute(bool muted) {
  auto onReadable = [](uv_poll_t* poll, int, int) { static_cast<Watch*>(poll->data)->notify(); };
  if (muted) uv_poll_stop(&poll_);
  else uv_poll_start(&poll_, UV_READABLE, onReadable);
}

void Watch::stop() {
  onTeardown_ = nullptr;
  uv_close(reinterpret_cast<uv_handle_t*>(&poll_), [](uv_handle_t* poll) {
    auto self = static_cast<Watch*>(poll->data);
    napi_handle_scope scope;
    napi_open_handle_scope(self->env_, &scope);
    napi_async_destroy(self->env_, self->context_);
    napi_delete_reference(self->env_, self->callback_);
    napi_close_handle_scope(self->env_, scope);
    napi_remove_async_cleanup_hook(self->hook_);
    delete self;
  });
}

void Watch::notify() {
  napi_handle_scope scope;
  napi_open_handle_scope(env_, &scope);
  napi_value callback, error;
  napi_get_reference_value(env_, callback_, &callback);
  if (napi_make_callback(env_, context_, callback, callback, 0, nullptr, nullptr) != napi_ok) {
    bool thrown = false;
    napi_is_exception_pending(env_, &thrown);
    if (thrown && napi_get_and_clear_last_exception(env_, &error) == napi_ok) napi_fatal_exception(env_, error);
  }
  napi_close_handle_scope(env_, scope);
}

}  // namespace weir
