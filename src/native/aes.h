// AES in counter mode and in GCM, from OpenSSL's AES block function and its GCM code.
//
// EVP's own CTR and GCM ciphers look parameters up by name for each new IV and each tag, which costs more than
// encrypting a voice packet. ECB has no per-packet parameters, so counter blocks are encrypted through it.
#pragma once

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/modes.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <span>
#include <stdexcept>

#include "bytes.h"

namespace weir {

class Aes {
 public:
  static constexpr size_t kBlock = 16;

  // The key has 16 or 32 bytes.
  explicit Aes(std::span<const uint8_t> key) {
    auto algorithm = key.size() == 32 ? EVP_aes_256_ecb() : EVP_aes_128_ecb();
    if (!ecb_ || !EVP_EncryptInit_ex(ecb_.get(), algorithm, nullptr, key.data(), nullptr)) {
      throw std::runtime_error("OpenSSL cannot set up AES");
    }
  }

  // Whether OpenSSL has refused a call, after which no output is to be trusted.
  bool failed() const { return failed_; }

  void encryptBlocks(const uint8_t* in, uint8_t* out, size_t blocks) {
    int written;
    failed_ |= !EVP_EncryptUpdate(ecb_.get(), out, &written, in, blocks * kBlock);
  }

  // XORs `size` bytes with the key stream that starts at `counter`, whose last 32 bits count up.
  void applyCounter(const uint8_t* counter, const uint8_t* in, uint8_t* out, size_t size) {
    alignas(kBlock) uint8_t stream[kChunk];
    uint32_t count = load32(counter + 12);
    for (size_t done = 0; done < size; done += kChunk) {
      size_t length = std::min(size - done, kChunk), blocks = (length + kBlock - 1) / kBlock;
      for (uint8_t* block = stream; block < stream + blocks * kBlock; block += kBlock) {
        std::memcpy(block, counter, 12);
        store32(block + 12, count++);
      }
      encryptBlocks(stream, stream, blocks);
      exclusiveOr(in + done, stream, out + done, length);
    }
  }

 private:
  static constexpr size_t kChunk = 1536;

  static void exclusiveOr(const uint8_t* in, const uint8_t* stream, uint8_t* out, size_t size) {
    using Block [[gnu::vector_size(kBlock), gnu::aligned(1), gnu::may_alias]] = uint8_t;
    size_t at = 0;
    for (; at + kBlock <= size; at += kBlock) {
      *reinterpret_cast<Block*>(out + at) =
          *reinterpret_cast<const Block*>(in + at) ^ *reinterpret_cast<const Block*>(stream + at);
    }
    for (; at < size; at++) out[at] = in[at] ^ stream[at];
  }

  std::unique_ptr<EVP_CIPHER_CTX, decltype(&EVP_CIPHER_CTX_free)> ecb_{EVP_CIPHER_CTX_new(), EVP_CIPHER_CTX_free};
  bool failed_ = false;
};

// One message at a time: `begin`, any `associate`, `encrypt` or `decrypt`, and then `tag` or `verify`.
class Gcm {
 public:
  static constexpr size_t kIv = 12, kTag = 16;

  explicit Gcm(Aes& aes) : gcm_(CRYPTO_gcm128_new(&aes, block), CRYPTO_gcm128_release) {
    if (!gcm_) throw std::runtime_error("OpenSSL cannot set up GCM");
  }

  void begin(const uint8_t* iv) { CRYPTO_gcm128_setiv(gcm_.get(), iv, kIv); }
  bool associate(std::span<const uint8_t> data) { return CRYPTO_gcm128_aad(gcm_.get(), data.data(), data.size()) == 0; }
  bool encrypt(std::span<uint8_t> data) {
    return CRYPTO_gcm128_encrypt_ctr32(gcm_.get(), data.data(), data.data(), data.size(), stream) == 0;
  }
  bool decrypt(std::span<const uint8_t> data, uint8_t* out) {
    return CRYPTO_gcm128_decrypt_ctr32(gcm_.get(), data.data(), out, data.size(), stream) == 0;
  }
  void tag(uint8_t* out) { CRYPTO_gcm128_tag(gcm_.get(), out, kTag); }
  // Compares in constant time.
  bool verify(const uint8_t* tag) { return CRYPTO_gcm128_finish(gcm_.get(), tag, kTag) == 0; }

 private:
  static Aes& aesOf(const void* key) { return *static_cast<Aes*>(const_cast<void*>(key)); }
  static void block(const uint8_t* in, uint8_t* out, const void* key) { aesOf(key).encryptBlocks(in, out, 1); }
  static void stream(const uint8_t* in, uint8_t* out, size_t blocks, const void* key, const uint8_t* counter) {
    aesOf(key).applyCounter(counter, in, out, blocks * Aes::kBlock);
  }

  std::unique_ptr<GCM128_CONTEXT, decltype(&CRYPTO_gcm128_release)> gcm_;
};

}  // namespace weir
