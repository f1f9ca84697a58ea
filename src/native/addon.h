// What the addon's parts share: registration, and checked access to JavaScript arguments.
#pragma once

#include <node_api.h>

#include <cstdint>
#include <exception>
#include <span>
#include <stdexcept>
#include <string>
#include <utility>

namespace weir {

inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

// The arguments of one call. A getter throws std::invalid_argument when it is handed the wrong type.
class Call {
 public:
  // Identifies the C++ type behind a handle, by its own address.
  struct Type {
    void (*destroy)(void* object);
  };

  Call(napi_env env, napi_callback_info info);

  const napi_env env;
  // The Export that is being called.
  void* data;

  napi_value operator[](size_t index) const { return arguments_[index]; }
  int32_t integer(size_t index) const;
  double number(size_t index) const;
  bool boolean(size_t index) const;
  std::string string(size_t index) const;
  std::span<uint8_t> bytes(size_t index) const { return array<uint8_t>(index, napi_uint8_array, 1); }
  std::span<double> doubles(size_t index) const { return array<double>(index, napi_float64_array, 8); }

  // An Int32Array, read as records made of 32-bit words.
  template <typename Record>
  std::span<Record> records(size_t index) const {
    return array<Record>(index, napi_int32_array, 4);
  }

  // The object behind a handle made by `wrap<T>`.
  template <typename T>
  T& handle(size_t index) const {
    return *static_cast<T*>(unwrap(index, typeOf<T>));
  }

  // A handle that owns `object`, and deletes it when it is collected or its thread ends.
  template <typename T>
  napi_value wrap(T* object) const {
    return wrap(object, typeOf<T>);
  }

  napi_value result(double value) const;
  // A Buffer holding a copy.
  napi_value result(std::span<const uint8_t> value) const;

 private:
  static constexpr size_t kMaxArguments = 7;

  template <typename T>
  static constexpr Type typeOf{[](void* object) { delete static_cast<T*>(object); }};

  template <typename T>
  std::span<T> array(size_t index, napi_typedarray_type type, size_t elementSize) const {
    size_t length;
    void* data = typedArray(index, type, length);
    return {static_cast<T*>(data), length * elementSize / sizeof(T)};
  }

  void* typedArray(size_t index, napi_typedarray_type type, size_t& length) const;
  void* unwrap(size_t index, const Type& type) const;
  napi_value wrap(void* object, const Type& type) const;

  napi_value arguments_[kMaxArguments];
};

// Keeps a value from being collected.
class Retained {
 public:
  Retained(napi_env env, napi_value value) : env_(env) { napi_create_reference(env, value, 1, &reference_); }
  Retained(Retained&& other) noexcept : env_(other.env_), reference_(std::exchange(other.reference_, nullptr)) {}
  ~Retained() {
    if (reference_) napi_delete_reference(env_, reference_);
  }

 private:
  const napi_env env_;
  napi_ref reference_ = nullptr;
};

// Exports a function, from any .cc file in this folder: `const Export name("name", function);`.
// It returns nullptr for undefined. A C++ exception that it throws becomes a JavaScript Error.
struct Export {
  using Function = napi_value (*)(const Call&);

  Export(const char* name, Function function);

  const char* const name;
  const Function function;
  const Export* const next;
};

}  // namespace weir
