#include "pump.h"

#include <cmath>
#include <stdexcept>

namespace weir {

Pump::Pump(napi_env env, napi_value callback, Owner& owner, bool leads) : env_(env), leads_(leads), owner_(&owner) {
  napi_valuetype type;
  if (napi_typeof(env, callback, &type) != napi_ok || type != napi_function) {
    throw std::invalid_argument("The callback must be a function");
  }
  napi_get_uv_event_loop(env, &loop_);
  napi_value name;
  napi_create_string_utf8(env, "weir:udp", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, callback, name, &context_);
  napi_create_reference(env, callback, 1, &callback_);
  // An asynchronous hook keeps the loop turning until the handles have closed.
  auto teardown = [](napi_async_cleanup_hook_handle, void* data) {
    if (Owner* owner = static_cast<Pump*>(data)->owner_) owner->close();
  };
  napi_add_async_cleanup_hook(env, teardown, this, &hook_);
  for (uv_any_handle& each : handles_) each.handle.data = this;
}

Pump::Pointer Pump::watch(napi_env env, napi_value callback, Owner& owner, int sockets, int timer) {
  auto pump = new Pump(env, callback, owner, false);
  // These fail only for a descriptor that cannot be polled, or is watched already.
  uv_poll_init(pump->loop_, &pump->handles_[0].poll, sockets);
  uv_poll_init(pump->loop_, &pump->handles_[1].poll, timer);
  pump->mute(false);
  uv_poll_start(&pump->handles_[1].poll, UV_READABLE, onReadable);
  return Pointer(pump);
}

Pump::Pointer Pump::lead(napi_env env, napi_value callback, Owner& owner) {
  auto pump = new Pump(env, callback, owner, true);
  uv_prepare_init(pump->loop_, &pump->handles_[0].prepare);
  uv_prepare_start(&pump->handles_[0].prepare, [](uv_prepare_t* handle) { static_cast<Pump*>(handle->data)->turn(); });
  uv_idle_init(pump->loop_, &pump->handles_[1].idle);
  return Pointer(pump);
}

void Pump::onReadable(uv_poll_t* poll, int, int) { static_cast<Pump*>(poll->data)->owner_->serve(); }

void Pump::mute(bool muted) {
  if (leads_) return;
  if (muted) uv_poll_stop(&handles_[0].poll);
  else uv_poll_start(&handles_[0].poll, UV_READABLE, onReadable);
}

// Runs just before the loop would wait, and waits in its place, as libuv's guide to embedding describes.
void Pump::turn() {
  uv_idle_t* idle = &handles_[1].idle;
  uv_idle_stop(idle);
  for (bool again = true; again && owner_;) {
    uv_update_time(loop_);
    int timeout = uv_backend_timeout(loop_);
    if (timeout == 0) owner_->serve();
    // The loop's clock may be a millisecond behind.
    again = timeout != 0 && owner_->sleep(timeout < 0 ? INFINITY : uv_now(loop_) + timeout + 1.0);
  }
  // With an idle handle active, the loop only looks, and does not wait.
  if (owner_) uv_idle_start(idle, [](uv_idle_t*) {});
}

void Pump::stop() {
  owner_ = nullptr;
  for (uv_any_handle& each : handles_) {
    uv_close(&each.handle, [](uv_handle_t* handle) {
      auto self = static_cast<Pump*>(handle->data);
      if (--self->open_ > 0) return;
      napi_handle_scope scope;
      napi_open_handle_scope(self->env_, &scope);
      napi_async_destroy(self->env_, self->context_);
      napi_delete_reference(self->env_, self->callback_);
      napi_close_handle_scope(self->env_, scope);
      napi_remove_async_cleanup_hook(self->hook_);
      delete self;
    });
  }
}

void Pump::callJavaScript() {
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
