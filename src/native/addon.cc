#include "addon.h"

#include <unordered_map>
#include <utility>

namespace weir {
namespace {

// Written only while the library loads, so every thread may read it.
const Export* exported = nullptr;

// The type of each object that has a handle on this thread. Node-API's own type tags cost a property look-up a call.
thread_local std::unordered_map<void*, const Call::Type*> wrapped;

void expect(bool holds, size_t index, const char* kind) {
  if (!holds) throw std::invalid_argument("Argument " + std::to_string(index + 1) + " must be " + kind);
}

napi_value invoke(napi_env env, napi_callback_info info) {
  Call call(env, info);
  try {
    return static_cast<const Export*>(call.data)->function(call);
  } catch (const std::exception& error) {
    napi_throw_error(env, nullptr, error.what());
    return nullptr;
  }
}

}  // namespace

Export::Export(const char* name, Function function)
    : name(name), function(function), next(std::exchange(exported, this)) {}

Call::Call(napi_env env, napi_callback_info info) : env(env) {
  size_t count = kMaxArguments;
  napi_get_cb_info(env, info, &count, arguments_, nullptr, &data);
}

int32_t Call::integer(size_t index) const {
  int32_t value;
  expect(napi_get_value_int32(env, arguments_[index], &value) == napi_ok, index, "a number");
  return value;
}

double Call::number(size_t index) const {
  double value;
  expect(napi_get_value_double(env, arguments_[index], &value) == napi_ok, index, "a number");
  return value;
}

bool Call::boolean(size_t index) const {
  bool value;
  expect(napi_get_value_bool(env, arguments_[index], &value) == napi_ok, index, "a boolean");
  return value;
}

std::string Call::string(size_t index) const {
  size_t length;
  expect(napi_get_value_string_utf8(env, arguments_[index], nullptr, 0, &length) == napi_ok, index, "a string");
  std::string value(length, '\0');
  napi_get_value_string_utf8(env, arguments_[index], value.data(), length + 1, nullptr);
  return value;
}

napi_value Call::result(double value) const {
  napi_value number = nullptr;
  napi_create_double(env, value, &number);
  return number;
}

napi_value Call::result(std::span<const uint8_t> value) const {
  napi_value buffer = nullptr;
  napi_create_buffer_copy(env, value.size(), value.data(), nullptr, &buffer);
  return buffer;
}

void* Call::typedArray(size_t index, napi_typedarray_type type, size_t& length) const {
  napi_typedarray_type actual;
  void* data;
  auto status = napi_get_typedarray_info(env, arguments_[index], &actual, &length, &data, nullptr, nullptr);
  expect(status == napi_ok && actual == type, index, "a typed array of the right kind");
  return data;
}

void* Call::unwrap(size_t index, const Type& type) const {
  void* object = nullptr;
  napi_get_value_external(env, arguments_[index], &object);
  auto found = wrapped.find(object);
  expect(found != wrapped.end() && found->second == &type, index, "a handle of the right kind");
  return object;
}

napi_value Call::wrap(void* object, const Type& type) const {
  auto finalize = [](napi_env, void* data, void* hint) {
    wrapped.erase(data);
    static_cast<const Type*>(hint)->destroy(data);
  };
  napi_value handle;
  if (napi_create_external(env, object, finalize, const_cast<Type*>(&type), &handle) != napi_ok) {
    type.destroy(object);
    throw std::runtime_error("Cannot create a handle");
  }
  wrapped[object] = &type;
  return handle;
}

}  // namespace weir

NAPI_MODULE_INIT() {
  for (auto entry = weir::exported; entry; entry = entry->next) {
    napi_value function;
    auto data = const_cast<weir::Export*>(entry);
    if (napi_create_function(env, entry->name, NAPI_AUTO_LENGTH, weir::invoke, data, &function) != napi_ok) break;
    napi_set_named_property(env, exports, entry->name, function);
  }
  return exports;
}
