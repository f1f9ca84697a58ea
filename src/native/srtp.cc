// The SRTP and SRTCP transforms: AES-CM with HMAC-SHA1 (RFC 3711) and AES-GCM (RFC 7714).
// Keys, indices and replay protection are in src/transport/srtp.

#include "srtp.h"

#include <openssl/crypto.h>
#include <openssl/sha.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>
#include <optional>
#include <vector>

#include "addon.h"
#include "aes.h"
#include "bytes.h"
#include "descriptors.h"

namespace weir {
namespace {

using Bytes = std::span<uint8_t>;

constexpr size_t kRtcpHeader = 8;
constexpr size_t kWord = 4;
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
  // An empty `authKey` chooses GCM.
  Context(bool rtcp, size_t tagSize, Bytes key, Bytes salt, Bytes authKey)
      : rtcp_(rtcp), tagSize_(tagSize), aes_(checked(tagSize, key, salt, authKey)) {
    std::ranges::copy(salt, salt_.begin());
    if (authKey.empty()) gcm_.emplace(aes_);
    else hmac_.emplace(authKey);
  }

  ~Context() {
    if (hmac_) OPENSSL_cleanse(&*hmac_, sizeof *hmac_);
    OPENSSL_cleanse(salt_.data(), salt_.size());
  }

  size_t protect(Bytes packet, uint64_t index) {
    auto header = rtcp_ ? kRtcpHeader : rtpHeader(packet);
    if (!header || *header > packet.size()) return 0;
    Bytes payload = packet.subspan(*header);
    uint8_t* end = packet.data() + packet.size();
    uint32_t suffix = rtcp_ ? kEncrypted | index : index >> 16;
    if (rtcp_) store32(gcm_ ? end + tagSize_ : end, suffix);

    auto iv = ivOf(packet, index);
    if (gcm_) {
      if (!begin(iv, packet.first(*header), suffix) || !gcm_->encrypt(payload)) return 0;
      gcm_->tag(end);
    } else {
      aes_.applyCounter(iv.data(), payload.data(), payload.data(), payload.size());
      std::memcpy(rtcp_ ? end + kWord : end, hmac_->of(packet, suffix).data(), tagSize_);
    }
    return aes_.failed() ? 0 : packet.size() + trailerSize();
  }

  // Verifies and decrypts in place, and returns the new size. A packet that is not genuine is left as it was.
  std::optional<size_t> unprotect(Bytes whole, uint32_t rollover) {
    if (whole.size() < trailerSize() || whole.size() > kMaxPacket) return {};
    Bytes packet = whole.first(whole.size() - trailerSize());
    auto header = rtcp_ ? kRtcpHeader : rtpHeader(packet);
    if (!header || *header > packet.size()) return {};
    uint8_t* end = packet.data() + packet.size();
    uint8_t* tag = rtcp_ && !gcm_ ? end + kWord : end;
    uint32_t suffix = rtcp_ ? load32(gcm_ ? end + tagSize_ : end) : rollover;
    uint64_t index = rtcp_ ? suffix & ~kEncrypted : uint64_t{rollover} << 16 | (load32(packet.data()) & 0xffff);
    if (rtcp_ && !(suffix & kEncrypted)) header = packet.size();
    Bytes payload = packet.subspan(*header);

    auto iv = ivOf(packet, index);
    if (gcm_) {
      uint8_t clear[kMaxPacket];
      if (!begin(iv, packet.first(*header), suffix) || !gcm_->decrypt(payload, clear) || !gcm_->verify(tag)) return {};
      std::memcpy(payload.data(), clear, payload.size());
    } else {
      if (CRYPTO_memcmp(tag, hmac_->of(packet, suffix).data(), tagSize_) != 0) return {};
      aes_.applyCounter(iv.data(), payload.data(), payload.data(), payload.size());
    }
    if (aes_.failed()) return {};
    return packet.size();
  }

 private:
  using Iv = std::array<uint8_t, Aes::kBlock>;
  static constexpr size_t kCounterSalt = 14;

  // Returns the key, if every length is one that SRTP allows.
  static Bytes checked(size_t tagSize, Bytes key, Bytes salt, Bytes authKey) {
    bool fits = authKey.empty() ? tagSize == Gcm::kTag && salt.size() == Gcm::kIv
                                : tagSize >= kWord && tagSize <= SHA_DIGEST_LENGTH && salt.size() == kCounterSalt;
    require(fits && (key.size() == 16 || key.size() == 32) && authKey.size() <= SHA_CBLOCK,
            "An SRTP key, salt or tag has the wrong length");
    return key;
  }

  size_t trailerSize() const { return rtcp_ ? tagSize_ + kWord : tagSize_; }

  // Both modes XOR the SSRC and the 48-bit index into the salt's last ten bytes
  // (RFC 3711 §4.1.1; RFC 7714 §8.1, §9.1).
  Iv ivOf(Bytes packet, uint64_t index) const {
    Iv iv = salt_;
    uint8_t* at = &iv[(gcm_ ? Gcm::kIv : kCounterSalt) - 10];
    const uint8_t* ssrc = &packet[rtcp_ ? 4 : 8];
    for (int i = 0; i < 4; i++) at[i] ^= ssrc[i];
    for (int i = 0; i < 6; i++) at[4 + i] ^= index >> (40 - 8 * i);
    return iv;
  }

  // Starts a GCM message. Its associated data is the header and, for RTCP, the word with the index.
  bool begin(const Iv& iv, Bytes header, uint32_t suffix) {
    uint8_t word[kWord];
    store32(word, suffix);
    gcm_->begin(iv.data());
    return gcm_->associate(header) && (!rtcp_ || gcm_->associate(word));
  }

  const bool rtcp_;
  const uint8_t tagSize_;
  Iv salt_{};
  Aes aes_;
  std::optional<Gcm> gcm_;
  std::optional<Hmac> hmac_;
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

const Export createSrtpContext("createSrtpContext", [](const Call& call) {
  return call.result(contexts.add(
      std::make_unique<Context>(call.boolean(0), call.integer(1), call.bytes(2), call.bytes(3), call.bytes(4))));
});

const Export freeSrtpContext("freeSrtpContext", [](const Call& call) -> napi_value {
  contexts.remove(call.integer(0));
  return nullptr;
});

const Export unprotectSrtp("unprotectSrtp", [](const Call& call) {
  Context& context = contexts.at(call.integer(0));
  Bytes memory = call.bytes(1);
  size_t start = call.integer(2), end = call.integer(3);
  require(start <= end && end <= memory.size(), "A packet lies outside the memory");
  auto size = context.unprotect(memory.subspan(start, end - start), call.integer(4));
  return call.result(size ? double(start + *size) : -1.0);
});

}  // namespace

size_t srtp::protect(int32_t context, Bytes packet, uint64_t index) {
  return contexts.at(context).protect(packet, index);
}

}  // namespace weir
