#include "shortcuts.h"

#include <algorithm>
#include <cstring>

#include "addon.h"
#include "bytes.h"
#include "srtp.h"

namespace weir {
namespace {

// In the first word of a header (RFC 3550 §5.1).
constexpr uint32_t kVersion = 0x8000'0000, kCsrcCount = 0x0f00'0000, kMarker = 0x0080'0000;
// The sink is flushed once this much is written, so that sealed packets are sent while they are in the cache.
constexpr size_t kFlushBytes = 32 << 10;

// Whether a packet continues its stream in a way that needs no decision: next in order, in the same format,
// with a payload, and with nothing in its headers to translate.
bool continues(const Inlet& inlet, const Incoming& incoming, const uint8_t* packet) {
  uint32_t word = load32(packet), csrcs = (word & kCsrcCount) >> 24;
  uint32_t step = load32(packet + 4) - inlet.timestamp;
  return (word & ~(kCsrcCount | kMarker)) == (kVersion | inlet.payloadType << 16 | inlet.index.sequence) &&
         csrcs <= inlet.maxCsrcs && incoming.length > kRtpHeader + 4 * csrcs + size_t{inlet.tagBytes} &&
         (inlet.length == 0 || incoming.length == inlet.length + inlet.tagBytes) &&
         std::min(step, -step) <= inlet.maxStep && incoming.ecn == 0;
}

}  // namespace

// The place that holds the id of the stream's shortcut, or where that would go.
int32_t& Shortcuts::linkTo(int32_t socket, const Address& source, uint32_t ssrc) {
  uint32_t hash = (ssrc ^ source.words[3]) * 0x9e37'79b1 + (uint32_t(socket) << 16 ^ source.port);
  int32_t* link = &buckets_[(hash * 0x9e37'79b1 >> 16) % buckets_.size()];
  for (; *link != kNone; link = &shortcuts_[*link].nextInBucket) {
    const Inlet& inlet = shortcuts_[*link].inlet;
    if (inlet.ssrc == ssrc && inlet.socket == socket && inlet.source == source) break;
  }
  return *link;
}

int32_t Shortcuts::open(const Inlet& inlet, std::span<const Copy> copies) {
  if (vacant_.empty()) {
    vacant_.push_back(shortcuts_.size());
    shortcuts_.emplace_back();
  }
  int32_t& link = linkTo(inlet.socket, inlet.source, inlet.ssrc);
  if (link != kNone) return kNone;
  link = vacant_.back();
  vacant_.pop_back();
  Shortcut& shortcut = shortcuts_[link];
  shortcut.inlet = inlet;
  shortcut.taken = 0;
  shortcut.nextInBucket = kNone;
  shortcut.open = true;
  shortcut.halted = false;
  shortcut.copies.assign(copies.begin(), copies.end());
  scratch_.resize(kFlushBytes + kMaxWaiting * (kSlotBytes + kTrailerRoom));
  return link;
}

size_t Shortcuts::close(int32_t id, std::span<uint8_t> into) {
  require(size_t(id) < shortcuts_.size() && shortcuts_[id].open, "No such shortcut");
  require(into.size() >= kMaxJournalBytes, "There is no room for a journal");
  Shortcut& shortcut = shortcuts_[id];
  linkTo(shortcut.inlet.socket, shortcut.inlet.source, shortcut.inlet.ssrc) = shortcut.nextInBucket;
  shortcut.open = false;
  vacant_.push_back(id);
  return shortcut.journal.drain(into.data(), spare_) - into.data();
}

void Shortcuts::prefetch(int32_t socket) const {
  for (const void* line : lastRead_[uint32_t(socket) % lastRead_.size()]) __builtin_prefetch(line);
}

bool Shortcuts::take(const Incoming& incoming, uint8_t* payload, double arrival) {
  if (incoming.length < kRtpHeader || incoming.length > kSlotBytes || waiting_.size() == kMaxWaiting) return false;
  const int32_t& id = linkTo(incoming.socket, incoming.source, load32(payload + 8));
  if (id == kNone) return false;
  Shortcut& shortcut = shortcuts_[id];
  Inlet& inlet = shortcut.inlet;
  std::optional<size_t> size = incoming.length;
  if (shortcut.halted || shortcut.taken == kMaxRun || !continues(inlet, incoming, payload)) size.reset();
  else if (inlet.context >= 0) size = srtp::open(inlet.context, {payload, *size}, inlet.index.rollover);
  if (size < kRtpHeader) {
    // The rest of the stream must not overtake it.
    shortcut.halted = true;
    return false;
  }
  inlet.index = inlet.index + 1;
  inlet.timestamp = load32(payload + 4);
  std::span packet(payload, *size);
  waiting_.push_back({id, shortcut.taken++, packet, arrival});
  shortcut.journal.prefetch(*size);
  lastRead_[uint32_t(incoming.socket) % lastRead_.size()] = {&id, &inlet, &shortcut.taken, shortcut.copies.data()};
  copies_ += shortcut.copies.size();
  return true;
}

// Each receiver's copies of a stream go out together, which lets them become one segmented send.
void Shortcuts::send(Sink& sink) {
  std::sort(waiting_.begin(), waiting_.end());
  for (auto first = waiting_.begin(), last = first; first != waiting_.end(); first = last) {
    while (last != waiting_.end() && last->shortcut == first->shortcut) last++;
    for (const Copy& copy : shortcuts_[first->shortcut].copies) {
      if (written_ > kFlushBytes) {
        sink.flush();
        written_ = 0;
      }
      for (auto waiting = first; waiting != last; waiting++) emit(copy, *waiting, sink);
    }
  }
  double now = sink.flush();
  for (auto [id, ordinal, packet, arrival] : waiting_) shortcuts_[id].journal.add(packet, arrival, now - arrival, spare_);
  waiting_.clear();
  copies_ = written_ = 0;
}

void Shortcuts::emit(const Copy& copy, const Waiting& waiting, Sink& sink) {
  std::span<uint8_t> packet = waiting.packet, body = packet.subspan(kRtpHeader);
  Index index = copy.index + waiting.ordinal;
  uint8_t* header = &scratch_[written_];
  store32(header, (load32(&packet[0]) & (kVersion | kCsrcCount | kMarker)) | copy.payloadType << 16 | index.sequence);
  store32(header + 4, load32(&packet[4]) + copy.timestampOffset);
  store32(header + 8, copy.ssrc);
  if (copy.context >= 0) {
    std::ranges::copy(body, header + kRtpHeader);
    size_t size = srtp::seal(copy.context, {header, packet.size()}, index.value());
    if (size > 0) sink.add(copy.exit, {header, size}, {});
    written_ += size;
  } else if (memcmp(header, packet.data(), kRtpHeader) == 0) {
    sink.add(copy.exit, packet, {});
  } else {
    sink.add(copy.exit, {header, kRtpHeader}, body);
    written_ += kRtpHeader;
  }
}

namespace {

// For networks that exist only in memory: lays the copies back to back, each after its exit and its length.
class Parcels : public Sink {
 public:
  explicit Parcels(double now) : now_(now) {}

  void add(const Exit& exit, std::span<uint8_t> head, std::span<uint8_t> body) override {
    uint32_t length = head.size() + body.size();
    for (auto part : {std::as_bytes(std::span(&exit, 1)), std::as_bytes(std::span<const uint32_t>(&length, 1)),
                      std::as_bytes(head), std::as_bytes(body)}) {
      for (std::byte each : part) bytes.push_back(uint8_t(each));
    }
    bytes.resize((bytes.size() + 3) / 4 * 4);
  }
  double flush() override { return now_; }

  std::vector<uint8_t> bytes;

 private:
  const double now_;
};

const Export createShortcuts("createShortcuts", [](const Call& call) { return call.wrap(new Shortcuts()); });

const Export openShortcut("openShortcut", [](const Call& call) {
  auto inlet = call.records<const Inlet>(1);
  auto copies = call.records<const Copy>(2);
  auto count = static_cast<size_t>(call.integer(3));
  require(inlet.size() == 1 && count <= copies.size(), "Those are not a shortcut's terms");
  return call.result(call.handle<Shortcuts>(0).open(inlet[0], copies.first(count)));
});

const Export closeShortcut("closeShortcut", [](const Call& call) {
  return call.result(call.handle<Shortcuts>(0).close(call.integer(1), call.bytes(2)));
});

const Export offerToShortcuts("offerToShortcuts", [](const Call& call) -> napi_value {
  Shortcuts& shortcuts = call.handle<Shortcuts>(0);
  auto incoming = call.records<const Incoming>(1);
  auto payload = call.bytes(2);
  Parcels parcels(call.number(3));
  require(incoming.size() == 1 && incoming[0].length == payload.size(), "That is not a datagram");
  if (!shortcuts.take(incoming[0], payload.data(), parcels.flush())) return nullptr;
  shortcuts.send(parcels);
  return call.result(parcels.bytes);
});

}  // namespace
}  // namespace weir
