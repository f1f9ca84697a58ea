// The SRTP and SRTCP transforms: AES-CM with HMAC-SHA1 (RFC 3711) and AES-GCM (RFC 7714).
// Keys, indices and replay protection are in src/transport/srtp.

#include "srtp.h"

#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/sha.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>
#include <optional>
#include <vector>

#include "addon.h"
#include "bytes.h"
#include "descriptors.h"

namespace weir {
namespace {

using Bytes = std::span<uint8_t>;

constexpr size_t kRtcpHeader = 8;
constexpr size_t kWord = 4;
constexpr size_t kGcmTag = 16;
constexpr size_t kMaxPacket = 4096;
constexpr uint32_t kEncrypted = 0x80000000;

// The bytes before an RTP payload, or nothing if the packet is shorter than its header says.
std::optional<size_t> rtpHeader(Bytes packet) {
  if (packet.size() < kRtpHeader) return {};
  size_t size = kRtpHeader + kWord * (packet[0] & 0x0f);
  if (packet[0] & 0x10) {
    if (size + kWord > packet.size()) return {};
    size += kWord + kWord * (load32(&packet[size]) & 0xffff);
  }
  if (size > packet.size()) return {};
  return size;
}

// OpenSSL's newer digest interface allocates to copy a state, which would be twice for every packet.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

// HMAC-SHA1 with the key's two blocks hashed in advance (RFC 2104 §4).
class Hmac {
 public:
  explicit Hmac(Bytes key) : inner_(keyed(key, 0x36)), outer_(keyed(key, 0x5c)) {}

  std::array<uint8_t, SHA_DIGEST_LENGTH> of(Bytes message, uint32_t suffix) const {
    std::array<uint8_t, SHA_DIGEST_LENGTH> digest;
    uint8_t word[kWord];
    store32(word, suffix);
    SHA_CTX state = inner_;
    SHA1_Update(&state, message.data(), message.size());
    SHA1_Update(&state, word, kWord);
    SHA1_Final(digest.data(), &state);
    state = outer_;
    SHA1_Update(&state, digest.data(), digest.size());
    SHA1_Final(digest.data(), &state);
    return digest;
  }

 private:
  static SHA_CTX keyed(Bytes key, uint8_t pad) {
    uint8_t block[SHA_CBLOCK];
    for (size_t i = 0; i < sizeof block; i++) block[i] = pad ^ (i < key.size() ? key[i] : 0);
    SHA_CTX state;
    SHA1_Init(&state);
    SHA1_Update(&state, block, sizeof block);
    OPENSSL_cleanse(block, sizeof block);
    return state;
  }

  SHA_CTX inner_, outer_;
};

#pragma GCC diagnostic pop

// One session key's transform, of RTP or of RTCP.
class Context {
 public:
  Context(bool rtcp, size_t tagSize, Bytes key, Bytes salt, Bytes authKey)
      : rtcp_(rtcp), aead_(authKey.empty()), tagSize_(tagSize), hmac_(authKey) {
    bool tagFits = aead_ ? tagSize == kGcmTag : tagSize >= kWord && tagSize <= SHA_DIGEST_LENGTH;
    if (key.size() != 16 || salt.size() != saltSize() || authKey.size() > SHA_CBLOCK || !tagFits) {
      throw std::invalid_argument("An SRTP key, salt or tag has the wrong length");
    }
    std::ranges::copy(salt, salt_.begin());
    auto algorithm = aead_ ? EVP_aes_128_gcm() : EVP_aes_128_ctr();
    if (!cipher_ || !EVP_EncryptInit_ex(cipher_.get(), algorithm, nullptr, key.data(), nullptr)) {
      throw std::runtime_error("OpenSSL cannot set up AES-128");
    }
  }

  ~Context() {
    OPENSSL_cleanse(&hmac_, sizeof hmac_);
    OPENSSL_cleanse(salt_.data(), salt_.size());
  }

  size_t seal(Bytes packet, uint64_t index) {
    auto header = rtcp_ ? kRtcpHeader : rtpHeader(packet);
    if (!header || *header > packet.size() || !begin(packet, index, true)) return 0;
    Bytes payload = packet.subspan(*header);
    uint8_t* end = packet.data() + packet.size();
    uint32_t suffix = rtcp_ ? kEncrypted | index : index >> 16;
    if (rtcp_) store32(aead_ ? end + tagSize_ : end, suffix);

    if (aead_) {
      int none;
      bool sealed = associate(packet.first(*header), suffix) && apply(payload, payload.data()) &&
                    EVP_CipherFinal_ex(cipher_.get(), end, &none) &&
                    EVP_CIPHER_CTX_ctrl(cipher_.get(), EVP_CTRL_AEAD_GET_TAG, kGcmTag, end) > 0;
      if (!sealed) return 0;
    } else {
      if (!apply(payload, payload.data())) return 0;
      std::memcpy(rtcp_ ? end + kWord : end, hmac_.of(packet, suffix).data(), tagSize_);
    }
    return packet.size() + trailerSize();
  }

  std::optional<size_t> open(Bytes sealed, uint32_t rollover) {
    if (sealed.size() < trailerSize() || sealed.size() > kMaxPacket) return {};
    Bytes packet = sealed.first(sealed.size() - trailerSize());
    auto header = rtcp_ ? kRtcpHeader : rtpHeader(packet);
    if (!header || *header > packet.size()) return {};
    uint8_t* end = packet.data() + packet.size();
    uint8_t* tag = rtcp_ && !aead_ ? end + kWord : end;
    uint32_t suffix = rtcp_ ? load32(aead_ ? end + tagSize_ : end) : rollover;
    uint64_t index = rtcp_ ? suffix & ~kEncrypted : uint64_t{rollover} << 16 | (load32(packet.data()) & 0xffff);
    if (rtcp_ && !(suffix & kEncrypted)) header = packet.size();
    Bytes payload = packet.subspan(*header);

    if (aead_) {
      uint8_t clear[kMaxPacket];
      int none;
      bool genuine = begin(packet, index, false) && associate(packet.first(*header), suffix) &&
                     apply(payload, clear) &&
                     EVP_CIPHER_CTX_ctrl(cipher_.get(), EVP_CTRL_AEAD_SET_TAG, kGcmTag, tag) > 0 &&
                     EVP_CipherFinal_ex(cipher_.get(), clear, &none) > 0;
      if (!genuine) return {};
      std::memcpy(payload.data(), clear, payload.size());
    } else {
      if (CRYPTO_memcmp(tag, hmac_.of(packet, suffix).data(), tagSize_) != 0) return {};
      if (!begin(packet, index, true) || !apply(payload, payload.data())) return {};
    }
    return packet.size();
  }

 private:
  size_t saltSize() const { return aead_ ? 12 : 14; }
  size_t trailerSize() const { return rtcp_ ? tagSize_ + kWord : tagSize_; }

  // Both modes XOR the SSRC and the 48-bit index into the salt's last ten bytes
  // (RFC 3711 §4.1.1; RFC 7714 §8.1, §9.1).
  bool begin(Bytes packet, uint64_t index, bool encrypt) {
    auto iv = salt_;
    uint8_t* at = &iv[saltSize() - 10];
    const uint8_t* ssrc = &packet[rtcp_ ? 4 : 8];
    for (int i = 0; i < 4; i++) at[i] ^= ssrc[i];
    for (int i = 0; i < 6; i++) at[4 + i] ^= index >> (40 - 8 * i);
    return EVP_CipherInit_ex(cipher_.get(), nullptr, nullptr, nullptr, iv.data(), encrypt);
  }

  // GCM's associated data: the header and, for RTCP, the word with its index.
  bool associate(Bytes header, uint32_t suffix) {
    uint8_t word[kWord];
    store32(word, suffix);
    return apply(header, nullptr) && (!rtcp_ || apply(word, nullptr));
  }

  bool apply(Bytes in, uint8_t* out) {
    int written;
    return in.empty() || EVP_CipherUpdate(cipher_.get(), out, &written, in.data(), in.size());
  }

  const bool rtcp_;
  const bool aead_;
  const size_t tagSize_;
  Hmac hmac_;
  std::array<uint8_t, 16> salt_{};
  std::unique_ptr<EVP_CIPHER_CTX, decltype(&EVP_CIPHER_CTX_free)> cipher_{EVP_CIPHER_CTX_new(),
                                                                          EVP_CIPHER_CTX_free};
};

// A descriptor has room for a number only, so contexts are numbered, per thread.
class Contexts {
 public:
  int32_t add(std::unique_ptr<Context> context) {
    if (vacant_.empty()) {
      vacant_.push_back(slots_.size());
      slots_.emplace_back();
    }
    int32_t id = vacant_.back();
    vacant_.pop_back();
    slots_[id] = std::move(context);
    return id;
  }

  Context* find(int32_t id) { return size_t(id) < slots_.size() ? slots_[id].get() : nullptr; }

  Context& at(int32_t id) {
    require(find(id), "No such SRTP context");
    return *find(id);
  }

  void remove(int32_t id) {
    at(id);
    slots_[id].reset();
    vacant_.push_back(id);
  }

 private:
  std::vector<std::unique_ptr<Context>> slots_;
  std::vector<int32_t> vacant_;
};

thread_local Contexts contexts;

Bytes slice(Bytes memory, size_t offset, size_t size, size_t room) {
  if (offset > memory.size() || size > memory.size() || offset + size + room > memory.size()) {
    throw std::out_of_range("A packet lies outside its memory");
  }
  return memory.subspan(offset, size);
}

const Export createSrtpContext("createSrtpContext", [](const Call& call) {
  return call.result(contexts.add(
      std::make_unique<Context>(call.boolean(0), call.integer(1), call.bytes(2), call.bytes(3), call.bytes(4))));
});

const Export freeSrtpContext("freeSrtpContext", [](const Call& call) -> napi_value {
  contexts.remove(call.integer(0));
  return nullptr;
});

const Export sealSrtp("sealSrtp", [](const Call& call) -> napi_value {
  Bytes memory = call.bytes(0);
  auto batch = call.records<Outgoing>(1);
  Contexts& known = contexts;
  for (Outgoing& packet : batch.first(std::min<size_t>(call.integer(2), batch.size()))) {
    if (packet.context < 0) continue;
    Bytes clear = slice(memory, packet.offset, packet.length, kTrailerRoom);
    packet.length = known.at(packet.context).seal(clear, packet.index.value());
  }
  return nullptr;
});

const Export openSrtp("openSrtp", [](const Call& call) {
  int32_t start = call.integer(2);
  Bytes sealed = slice(call.bytes(1), start, call.integer(3) - start, 0);
  contexts.at(call.integer(0));
  auto size = srtp::open(call.integer(0), sealed, call.integer(4));
  return call.result(size ? double(start + *size) : -1.0);
});

}  // namespace

size_t srtp::seal(int32_t id, Bytes packet, uint64_t index) {
  Context* context = contexts.find(id);
  return context ? context->seal(packet, index) : 0;
}

std::optional<size_t> srtp::open(int32_t id, Bytes sealed, uint32_t rollover) {
  Context* context = contexts.find(id);
  auto size = context ? context->open(sealed, rollover) : std::nullopt;
  // Node's own crypto would take anything left in the thread's error queue for its own.
  if (!size) ERR_clear_error();
  return size;
}

}  // namespace weir
