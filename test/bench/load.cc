// The load generator: paces RTP from some endpoints, and counts and times what reaches all of them.
//
// Usage: load SERVER_PID WARM_UP_SECONDS SECONDS rtp|srtp OWN_ADDRESS SERVER_ADDRESS
// with a line per endpoint on standard input:
//   port destination_port ssrc bytes burst interval_ns phase_ns level clip     (a burst of 0 only receives)
// A level is 0, or an audio level in -dBov that PCMU packets state, give or take 4 dB (RFC 6464, with id 1).
// A clip is "-", or a file of Opus packets to send in a loop. What comes back is then a mix, and only counted.
//
// Arrivals are dated by the kernel and read in the gaps between sends. So neither this program's
// scheduling is in the delay, nor the cost of waking it in the server's CPU time.
#include <arpa/inet.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cinttypes>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <fstream>
#include <queue>
#include <string>
#include <vector>

namespace {

constexpr int64_t kSecond = 1'000'000'000;
constexpr int64_t kDrainPeriod = kSecond / 10;
constexpr int64_t kDrainLead = kSecond / 1000;
constexpr int64_t kGrace = kSecond / 2;
constexpr int64_t kReportPeriod = 5 * kSecond;
constexpr int64_t kNtpToUnixSeconds = 2'208'988'800;
constexpr int kBatch = 64;
constexpr size_t kHeader = 12, kSrtpTag = 10, kLevelExtension = 8;
constexpr uint32_t kOpusPayloadType = 111, kOpusTicks = 960;
constexpr uint32_t kSenderReport = 200, kReceiverReport = 201, kSdes = 202;

in_addr ownAddress, serverAddress;

struct Stamp {
  // On the clock of kernel timestamps.
  int64_t sentAt;
  bool measured;
};

struct Endpoint {
  int fd, port, destination, bytes, burst, level;
  uint32_t ssrc;
  int64_t interval, phase;
  uint32_t packets = 0, octets = 0, drops = 0;
  // The first stream that it heard, which it reports on.
  uint32_t heardSsrc = 0, highestSequence = 0;
  int64_t lastArrival = 0;
  std::vector<std::string> clip;
};

struct Totals {
  bool mixing = false, srtp = false;
  // The measured window, on the clock of kernel timestamps.
  int64_t from = 0, until = 0;
  int64_t sent = 0, drops = 0, longestGap = 0;
  std::vector<int64_t> delays, lateness;
};

void check(bool ok, const char* what) {
  if (ok) return;
  perror(what);
  exit(1);
}

int64_t nanoseconds(const timespec& time) { return time.tv_sec * kSecond + time.tv_nsec; }

int64_t now(clockid_t clock = CLOCK_MONOTONIC) {
  timespec time;
  check(clock_gettime(clock, &time) == 0, "clock_gettime");
  return nanoseconds(time);
}

void sleepUntil(int64_t at) {
  timespec time{at / kSecond, at % kSecond};
  if (at > now()) clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, nullptr);
}

sockaddr_in socketAddress(in_addr address, int port) { return {AF_INET, htons(port), address, {}}; }

int openSocket(int port) {
  int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0), on = 1, size = 1 << 20;
  sockaddr_in local = socketAddress(ownAddress, port);
  check(fd >= 0 && bind(fd, reinterpret_cast<sockaddr*>(&local), sizeof local) == 0, "bind");
  check(setsockopt(fd, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on) == 0, "SO_TIMESTAMPNS");
  check(setsockopt(fd, SOL_SOCKET, SO_RXQ_OVFL, &on, sizeof on) == 0, "SO_RXQ_OVFL");
  check(setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &size, sizeof size) == 0, "SO_RCVBUF");
  return fd;
}

// Each packet follows a byte that gives its length.
std::vector<std::string> readClip(const char* path) {
  std::vector<std::string> packets;
  std::ifstream file(path, std::ios::binary);
  for (int length; (length = file.get()) > 0;) file.read(packets.emplace_back(length, 0).data(), length);
  check(!packets.empty(), path);
  return packets;
}

// Returns the packet's length. Each endpoint is at its own place in the clip.
size_t writeOpus(const Endpoint& from, uint8_t* packet) {
  const std::string& payload = from.clip[(from.packets + 37 * from.ssrc) % from.clip.size()];
  uint32_t header[] = {htonl(0x80000000 | kOpusPayloadType << 16 | (from.packets & 0xffff)),
                       htonl(from.packets * kOpusTicks), htonl(from.ssrc)};
  memcpy(packet, header, kHeader);
  memcpy(packet + kHeader, payload.data(), payload.size());
  return kHeader + payload.size();
}

// PCMU, which every peer accepts, with a stamp at the end of the payload. Where that will be encrypted,
// the stamp takes the place of CSRCs, which stay readable.
size_t writeStamped(const Endpoint& from, const Stamp& stamp, bool srtp, uint8_t* packet) {
  uint32_t samples = from.packets * (from.bytes - kHeader - (from.level > 0 ? kLevelExtension : 0));
  uint32_t header[] = {htonl(0x80000000 | (from.packets & 0xffff)), htonl(samples), htonl(from.ssrc)};
  memcpy(packet, header, kHeader);
  if (srtp) packet[0] |= sizeof stamp / 4;
  if (from.level > 0) {
    const uint8_t extension[] = {0xbe, 0xde, 0, 1, 0x10, uint8_t(from.level - 4 + rand() % 9), 0, 0};
    memcpy(packet + kHeader, extension, sizeof extension);
    packet[0] |= 0x10;
  }
  memcpy(packet + (srtp ? kHeader : from.bytes - sizeof stamp), &stamp, sizeof stamp);
  return from.bytes;
}

void sendBurst(Endpoint& from, bool measured, Totals& totals) {
  static uint8_t packets[kBatch][2048];
  iovec payloads[kBatch];
  mmsghdr messages[kBatch];
  sockaddr_in to = socketAddress(serverAddress, from.destination);
  Stamp stamp{now(CLOCK_REALTIME), measured};
  for (int i = 0; i < from.burst; i++, from.packets++) {
    uint8_t* packet = packets[i];
    payloads[i] = {packet, from.clip.empty() ? writeStamped(from, stamp, totals.srtp, packet) : writeOpus(from, packet)};
    from.octets += payloads[i].iov_len - kHeader - (from.level > 0 ? kLevelExtension : 0);
    messages[i] = {{&to, sizeof to, payloads + i, 1, nullptr, 0, 0}, 0};
  }
  check(sendmmsg(from.fd, messages, from.burst, 0) == from.burst, "sendmmsg");
  if (measured) totals.sent += from.burst;
}

// An SR or RR, and a CNAME (RFC 3550 sections 6.4 and 6.5). The report block claims no loss and no jitter.
void sendReport(const Endpoint& from) {
  std::vector<uint32_t> words{0, from.ssrc};
  if (from.packets > 0) {
    const int64_t time = now(CLOCK_REALTIME);
    const uint32_t seconds = time / kSecond + kNtpToUnixSeconds, fraction = (time % kSecond << 32) / kSecond;
    const uint32_t timestamp = from.clip.empty() ? from.octets : from.packets * kOpusTicks;
    words.insert(words.end(), {seconds, fraction, timestamp, from.packets, from.octets});
  }
  const uint32_t blocks = from.heardSsrc != 0, type = from.packets > 0 ? kSenderReport : kReceiverReport;
  if (blocks) words.insert(words.end(), {from.heardSsrc, 0, from.highestSequence, 0, 0, 0});
  words[0] = 0x80000000 | blocks << 24 | type << 16 | (words.size() - 1);
  words.insert(words.end(), {0x81000000 | kSdes << 16 | 5, from.ssrc, 0, 0, 0, 0});
  for (uint32_t& word : words) word = htonl(word);
  // Item 1 has 13 characters, and the string's terminator ends the list.
  snprintf(reinterpret_cast<char*>(&words[words.size() - 4]), 16, "\1\15%05u@example", uint16_t(from.port));
  sockaddr_in to = socketAddress(serverAddress, from.destination);
  check(sendto(from.fd, words.data(), 4 * words.size(), 0, reinterpret_cast<sockaddr*>(&to), sizeof to) > 0, "sendto");
}

void hear(Endpoint& at, const uint8_t* packet) {
  uint32_t header[3];
  memcpy(header, packet, kHeader);
  const uint16_t sequence = ntohl(header[0]);
  if (at.heardSsrc == 0) {
    at.heardSsrc = ntohl(header[2]);
    at.highestSequence = sequence;
  } else if (at.heardSsrc == ntohl(header[2])) {
    at.highestSequence += std::max<int16_t>(0, sequence - at.highestSequence);
  }
}

void record(Endpoint& at, mmsghdr& message, Totals& totals) {
  int64_t arrival = 0;
  for (auto header = CMSG_FIRSTHDR(&message.msg_hdr); header; header = CMSG_NXTHDR(&message.msg_hdr, header)) {
    if (header->cmsg_type == SO_RXQ_OVFL) at.drops = *reinterpret_cast<uint32_t*>(CMSG_DATA(header));
    else arrival = nanoseconds(*reinterpret_cast<timespec*>(CMSG_DATA(header)));
  }
  auto packet = static_cast<uint8_t*>(message.msg_hdr.msg_iov->iov_base);
  bool isRtcp = packet[1] >= 192 && packet[1] <= 223;
  if (isRtcp || message.msg_len < kHeader) return;
  hear(at, packet);
  if (totals.mixing && arrival >= totals.from && arrival < totals.until) totals.delays.push_back(0);
  if (totals.mixing || message.msg_len < kHeader + sizeof(Stamp)) return;
  // A copy without a tag was not protected, and does not count.
  if (totals.srtp && message.msg_len < at.bytes + kSrtpTag) return;
  Stamp stamp;
  memcpy(&stamp, packet + (totals.srtp ? kHeader : message.msg_len - sizeof stamp), sizeof stamp);
  if (stamp.measured) totals.delays.push_back(arrival - stamp.sentAt);
  if (stamp.measured && at.lastArrival) totals.longestGap = std::max(totals.longestGap, arrival - at.lastArrival);
  at.lastArrival = arrival;
}

void drain(Endpoint& at, Totals& totals) {
  static uint8_t packets[kBatch][2048];
  alignas(cmsghdr) char control[kBatch][64];
  iovec payloads[kBatch];
  mmsghdr messages[kBatch];
  for (int count = kBatch; count == kBatch;) {
    for (int i = 0; i < kBatch; i++) {
      payloads[i] = {packets[i], sizeof packets[i]};
      messages[i] = {{nullptr, 0, payloads + i, 1, control[i], sizeof control[i], 0}, 0};
    }
    count = recvmmsg(at.fd, messages, kBatch, 0, nullptr);
    for (int i = 0; i < count; i++) record(at, messages[i], totals);
  }
}

double percentile(std::vector<int64_t>& samples, double share) {
  if (samples.empty()) return 0;
  auto nth = samples.begin() + static_cast<size_t>(share * samples.size());
  std::nth_element(samples.begin(), nth, samples.end());
  return *nth / 1e3;
}

}  // namespace

int main(int argc, char** argv) {
  clockid_t server;
  check(argc == 7 && clock_getcpuclockid(atoi(argv[1]), &server) == 0 && inet_aton(argv[5], &ownAddress) &&
            inet_aton(argv[6], &serverAddress),
        "load SERVER_PID WARM_UP SECONDS rtp|srtp OWN_ADDRESS SERVER_ADDRESS");
  std::vector<Endpoint> endpoints;
  Totals totals;
  totals.srtp = strcmp(argv[4], "srtp") == 0;
  char clip[4096];
  for (Endpoint e; scanf("%d %d %" SCNu32 " %d %d %" SCNd64 " %" SCNd64 " %d %4095[^\n]", &e.port, &e.destination,
                         &e.ssrc, &e.bytes, &e.burst, &e.interval, &e.phase, &e.level, clip) == 9;) {
    check(e.burst <= kBatch && e.bytes <= 2048, "the burst or the packet is too long");
    e.fd = openSocket(e.port);
    e.clip = strcmp(clip, "-") == 0 ? std::vector<std::string>() : readClip(clip);
    totals.mixing |= !e.clip.empty();
    endpoints.push_back(e);
  }
  prctl(PR_SET_TIMERSLACK, 1);
  totals.delays.reserve(1 << 24);
  totals.lateness.reserve(1 << 24);

  const int64_t begin = now() + kSecond / 20;
  const int64_t from = begin + atof(argv[2]) * kSecond, until = from + atof(argv[3]) * kSecond;
  totals.from = from + now(CLOCK_REALTIME) - now();
  totals.until = totals.from + until - from;
  using Due = std::pair<int64_t, Endpoint*>;
  std::priority_queue<Due, std::vector<Due>, std::greater<>> schedule;
  for (Endpoint& e : endpoints) {
    if (e.burst > 0) schedule.push({begin + e.phase, &e});
  }

  int64_t serverStart = -1, ownStart = 0, drained = 0, reported = 0;
  while (schedule.top().first < until) {
    auto [due, source] = schedule.top();
    schedule.pop();
    schedule.push({due + source->interval, source});
    // Each endpoint is read once per period, a few at a time. Where the gap allows, that waits until the
    // server is done: reading makes the kernel interrupt the sending core, to free the buffers.
    if (due - now() > 2 * kDrainLead) sleepUntil(due - kDrainLead);
    const int64_t size = endpoints.size(), owed = (due - begin) * size / kDrainPeriod;
    while (drained < owed) drain(endpoints[drained++ % size], totals);
    sleepUntil(due);
    if (due >= from && serverStart < 0) {
      serverStart = now(server);
      ownStart = now(CLOCK_PROCESS_CPUTIME_ID);
    }
    if (due >= from) totals.lateness.push_back(now() - due);
    sendBurst(*source, due >= from, totals);
    // Reports are spread likewise. An SRTP receiver would need SRTCP, and Janus gives a receiver no port.
    while (reported < (due - begin) * size / kReportPeriod) {
      const Endpoint& e = endpoints[reported++ % size];
      if (e.destination != 0 && !(totals.srtp && e.burst == 0)) sendReport(e);
    }
  }
  sleepUntil(schedule.top().first);
  const int64_t serverTime = now(server) - serverStart, ownTime = now(CLOCK_PROCESS_CPUTIME_ID) - ownStart;

  sleepUntil(now() + kGrace);
  for (Endpoint& e : endpoints) {
    drain(e, totals);
    totals.drops += e.drops;
  }
  printf(R"({"sent":%)" PRId64 R"(,"delivered":%zu,"serverCpu":%.1f,"p50":%.1f,"p99":%.1f,"longestGap":%.1f,)"
         R"("generator":{"load":%.3f,"drops":%)" PRId64 R"(,"lateP99":%.1f}})" "\n",
         totals.sent, totals.delays.size(), serverTime / 1e3, percentile(totals.delays, 0.5),
         percentile(totals.delays, 0.99), totals.longestGap / 1e3, static_cast<double>(ownTime) / (until - from),
         totals.drops, percentile(totals.lateness, 0.99));
}
