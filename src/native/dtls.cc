// DTLS 1.2 for keying SRTP (RFC 5764) and carrying SCTP (RFC 8261), with no socket: datagrams are handed in and out.
// src/transport/dtls/addon.ts describes the exports.
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/srtp.h>
#include <openssl/ssl.h>
#include <sys/time.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <string_view>
#include <utility>
#include <vector>

#include "addon.h"

namespace weir {
namespace {

template <auto free>
struct Freeing {
  void operator()(auto* object) const { free(object); }
};
template <typename T, auto free>
using Owned = std::unique_ptr<T, Freeing<free>>;
using View = std::span<const uint8_t>;

constexpr int kMtu = 1200;
constexpr unsigned kFirstTimeoutUs = 200'000;
constexpr unsigned kLongestTimeoutUs = 4'000'000;
// Two keys and two salts, of the profile with the longest.
constexpr size_t kKeyingMaterial = 2 * (16 + 14);
constexpr std::string_view kExporterLabel = "EXTRACTOR-dtls_srtp";
// What WebRTC requires (RFC 8827 §6.5). Under CBC with encrypt-then-MAC, one forged record would be fatal.
constexpr char kCiphers[] = "ECDHE+AESGCM";
constexpr char kProfiles[] = "SRTP_AEAD_AES_128_GCM:SRTP_AES128_CM_SHA1_80:SRTP_AES128_CM_SHA1_32";

// The thread's error queue is shared with Node's own crypto, so it is neither trusted nor left dirty.
struct CleanErrors {
  CleanErrors() { ERR_clear_error(); }
  ~CleanErrors() { ERR_clear_error(); }
};

// Builds the object that a step returns.
class Progress {
 public:
  explicit Progress(const Call& call) : call_(call) { napi_create_object(call.env, &object); }

  void set(const char* name, napi_value value) { napi_set_named_property(call_.env, object, name, value); }
  void number(const char* name, double value) { set(name, call_.result(value)); }

  void text(const char* name, const std::string& value) {
    napi_value string = nullptr;
    napi_create_string_utf8(call_.env, value.data(), value.size(), &string);
    set(name, string);
  }

  void flag(const char* name) {
    napi_value yes = nullptr;
    napi_get_boolean(call_.env, true, &yes);
    set(name, yes);
  }

  napi_value object = nullptr;

 private:
  const Call& call_;
};

using Messages = std::vector<std::vector<uint8_t>>;

napi_value toArray(const Call& call, const Messages& messages) {
  napi_value array = nullptr;
  napi_create_array(call.env, &array);
  for (size_t i = 0; i < messages.size(); i++) napi_set_element(call.env, array, i, call.result(View(messages[i])));
  return array;
}

class Dtls {
 public:
  Dtls(SSL_CTX* context, bool client, const EVP_MD* hash, View digests)
      : ssl_(SSL_new(context)), hash_(hash), digests_(digests.begin(), digests.end()) {
    BIO* bio = ssl_ ? BIO_new(datagramMethod()) : nullptr;
    if (!bio) throw std::runtime_error("OpenSSL cannot start a DTLS association");
    BIO_set_data(bio, this);
    BIO_set_init(bio, 1);
    SSL_set_bio(ssl_.get(), bio, bio);
    SSL_set_app_data(ssl_.get(), this);
    SSL_set_mtu(ssl_.get(), kMtu);
    DTLS_set_timer_cb(ssl_.get(), [](SSL*, unsigned last) {
      return last == 0 ? kFirstTimeoutUs : std::min(2 * last, kLongestTimeoutUs);
    });
    client ? SSL_set_connect_state(ssl_.get()) : SSL_set_accept_state(ssl_.get());
  }

  // Stands in for chain validation: the signalled fingerprint is the only trust there is.
  static int verify(X509_STORE_CTX* store, void*) {
    auto ssl = static_cast<SSL*>(X509_STORE_CTX_get_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx()));
    auto& self = *static_cast<Dtls*>(SSL_get_app_data(ssl));
    uint8_t digest[EVP_MAX_MD_SIZE];
    unsigned size;
    if (X509_digest(X509_STORE_CTX_get0_cert(store), self.hash_, digest, &size)) {
      for (size_t at = 0; at + size <= self.digests_.size(); at += size) {
        if (std::memcmp(&self.digests_[at], digest, size) == 0) return 1;
      }
    }
    self.impostor_ = true;
    X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
    return 0;
  }

  napi_value step(const Call& call, View datagram) {
    if (!ssl_) throw std::logic_error("The DTLS association is closed");
    SSL* ssl = ssl_.get();
    Progress progress(call);
    Messages data;
    incoming_ = datagram;
    // Reading drives the handshake too, and retransmits when that is due.
    uint8_t record[SSL3_RT_MAX_PLAIN_LENGTH];
    int size;
    while ((size = SSL_read(ssl, record, sizeof record)) > 0) data.emplace_back(record, record + size);
    incoming_ = {};

    int outcome = SSL_get_error(ssl, size);
    if (outcome == SSL_ERROR_ZERO_RETURN) {
      progress.text("error", "The peer closed its DTLS association");
    } else if (outcome != SSL_ERROR_WANT_READ) {
      broken_ = true;
      const char* reason = ERR_reason_error_string(ERR_peek_error());
      progress.text("error", std::string("DTLS failed: ") + (reason ? reason : "unknown error"));
      if (impostor_) progress.flag("impostor");
    } else if (SSL_is_init_finished(ssl) && !std::exchange(keyed_, true)) {
      exportKeys(call, progress);
    }
    if (timeval left; DTLSv1_get_timeout(ssl, &left)) progress.number("timeout", left.tv_sec * 1e3 + left.tv_usec / 1e3);
    progress.set("datagrams", toArray(call, std::exchange(outgoing_, {})));
    progress.set("data", toArray(call, data));
    return progress.object;
  }

  // One record makes one datagram. A write that fails is as good as lost on the way.
  Messages write(View record) {
    if (!ssl_) throw std::logic_error("The DTLS association is closed");
    if (keyed_ && !broken_) SSL_write(ssl_.get(), record.data(), record.size());
    return std::exchange(outgoing_, {});
  }

  Messages close() {
    if (ssl_ && !broken_ && SSL_is_init_finished(ssl_.get())) SSL_shutdown(ssl_.get());
    ssl_.reset();
    return std::exchange(outgoing_, {});
  }

 private:
  void exportKeys(const Call& call, Progress& progress) {
    uint8_t material[kKeyingMaterial];
    if (SSL_export_keying_material(ssl_.get(), material, sizeof material, kExporterLabel.data(),
                                   kExporterLabel.size(), nullptr, 0, 0) != 1) {
      return progress.text("error", "DTLS failed: no keying material");
    }
    progress.set("keyingMaterial", call.result(View(material)));
    OPENSSL_cleanse(material, sizeof material);
    if (auto profile = SSL_get_selected_srtp_profile(ssl_.get())) progress.number("profile", profile->id);
  }

  // A memory BIO that keeps the edges of datagrams, which OpenSSL's own does not.
  static const BIO_METHOD* datagramMethod() {
    static const BIO_METHOD* const method = [] {
      BIO_METHOD* made = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "datagrams");
      BIO_meth_set_write(made, [](BIO* bio, const char* bytes, int size) {
        static_cast<Dtls*>(BIO_get_data(bio))->outgoing_.emplace_back(bytes, bytes + size);
        return size;
      });
      BIO_meth_set_read(made, [](BIO* bio, char* into, int room) {
        View datagram = std::exchange(static_cast<Dtls*>(BIO_get_data(bio))->incoming_, {});
        BIO_clear_retry_flags(bio);
        if (datagram.empty()) {
          BIO_set_retry_read(bio);
          return -1;
        }
        int size = std::min<int>(room, datagram.size());
        std::memcpy(into, datagram.data(), size);
        return size;
      });
      BIO_meth_set_ctrl(made, [](BIO*, int command, long, void*) -> long { return command == BIO_CTRL_FLUSH; });
      return made;
    }();
    return method;
  }

  Owned<SSL, SSL_free> ssl_;
  const EVP_MD* const hash_;
  const std::vector<uint8_t> digests_;
  View incoming_;
  Messages outgoing_;
  bool keyed_ = false;
  bool broken_ = false;
  bool impostor_ = false;
};

Owned<SSL_CTX, SSL_CTX_free> createContext(const std::string& certificatePem, const std::string& keyPem) {
  auto reader = [](const std::string& pem) { return Owned<BIO, BIO_free>(BIO_new_mem_buf(pem.data(), pem.size())); };
  // Without this, an encrypted key would have OpenSSL prompt on the terminal.
  auto noPassword = [](char*, int, int, void*) { return -1; };
  Owned<X509, X509_free> certificate(PEM_read_bio_X509(reader(certificatePem).get(), nullptr, noPassword, nullptr));
  Owned<EVP_PKEY, EVP_PKEY_free> key(PEM_read_bio_PrivateKey(reader(keyPem).get(), nullptr, noPassword, nullptr));
  Owned<SSL_CTX, SSL_CTX_free> owned(SSL_CTX_new(DTLS_method()));
  SSL_CTX* context = owned.get();
  bool usable = certificate && key && context && SSL_CTX_use_certificate(context, certificate.get()) &&
                SSL_CTX_use_PrivateKey(context, key.get()) && SSL_CTX_check_private_key(context) &&
                SSL_CTX_set_min_proto_version(context, DTLS1_2_VERSION) &&
                SSL_CTX_set_max_proto_version(context, DTLS1_2_VERSION) &&
                SSL_CTX_set_cipher_list(context, kCiphers) && SSL_CTX_set_tlsext_use_srtp(context, kProfiles) == 0;
  if (!usable) return nullptr;
  // A resumed session shows no certificate, and so would skip the fingerprint.
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_QUERY_MTU);
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_cert_verify_callback(context, Dtls::verify, nullptr);
  return owned;
}

// A context takes milliseconds of the media thread to make, and a server's legs share one identity.
SSL_CTX* contextFor(const std::string& certificate, const std::string& key) {
  thread_local std::string identity;
  thread_local Owned<SSL_CTX, SSL_CTX_free> context;
  if (identity != certificate + key) {
    context = createContext(certificate, key);
    identity = certificate + key;
  }
  return context.get();
}

const Export isDtlsIdentity("isDtlsIdentity", [](const Call& call) {
  CleanErrors clean;
  napi_value usable = nullptr;
  napi_get_boolean(call.env, contextFor(call.string(0), call.string(1)) != nullptr, &usable);
  return usable;
});

const Export createDtls("createDtls", [](const Call& call) {
  CleanErrors clean;
  SSL_CTX* context = contextFor(call.string(0), call.string(1));
  const EVP_MD* hash = EVP_get_digestbyname(call.string(3).c_str());
  if (!context || !hash) throw std::invalid_argument("The DTLS identity or the fingerprint's hash is unusable");
  return call.wrap(new Dtls(context, call.boolean(2), hash, call.bytes(4)));
});

const Export stepDtls("stepDtls", [](const Call& call) {
  CleanErrors clean;
  return call.handle<Dtls>(0).step(call, call.bytes(1));
});

const Export writeDtls("writeDtls", [](const Call& call) {
  CleanErrors clean;
  return toArray(call, call.handle<Dtls>(0).write(call.bytes(1)));
});

const Export closeDtls("closeDtls", [](const Call& call) {
  CleanErrors clean;
  return toArray(call, call.handle<Dtls>(0).close());
});

}  // namespace
}  // namespace weir
