// One thread's sockets, in one epoll set, and its timer, both on the event loop. See native-driver.ts.
#include <sys/epoll.h>
#include <sys/timerfd.h>

#include <algorithm>
#include <cerrno>
#include <cmath>
#include <system_error>
#include <tuple>
#include <vector>

#include "addon.h"
#include "receiver.h"
#include "sender.h"
#include "watch.h"

namespace weir {
namespace {

// Half the slots, so that every ready socket has a share. epoll serves the rest in turn.
constexpr int kMaxReady = Receiver::kSlots / 2;

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

int checked(int result, const char* call) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), call);
  return result;
}

double milliseconds(clockid_t clock) {
  timespec time;
  clock_gettime(clock, &time);
  return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

class Udp {
 public:
  Udp(napi_env env, napi_value onReady, bool segmentation)
      : epoll_(checked(epoll_create1(EPOLL_CLOEXEC), "epoll_create1")),
        timer_(checked(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC), "timerfd_create")),
        socketWatch_(Watch::start(env, epoll_.get(), onReady, [this] { close(); })),
        timerWatch_(Watch::start(env, timer_.get(), onReady, [this] { close(); })),
        sender_(segmentation) {}

  bool isOpen() const { return static_cast<bool>(epoll_); }

  void mute(bool muted) { socketWatch_->mute(muted); }

  void close() {
    socketWatch_.reset();
    timerWatch_.reset();
    sockets_.clear();
    timer_ = Fd();
    epoll_ = Fd();
  }

  // Milliseconds since the Unix epoch, unmoved by later steps of the wall clock.
  double now() const { return origin_ + milliseconds(CLOCK_MONOTONIC); }

  // Once the deadline has passed, the callback is called on every turn until another is set.
  void wakeAt(double deadline) {
    // A microsecond late, so that rounding cannot leave now() short of the deadline. Zero would disarm.
    auto at = static_cast<int64_t>(std::fmin(std::fmax(deadline - origin_, 0), 1e12) * 1e6) + 1000;
    itimerspec time{{}, {static_cast<time_t>(at / 1'000'000'000), static_cast<long>(at % 1'000'000'000)}};
    checked(timerfd_settime(timer_.get(), TFD_TIMER_ABSTIME, &time, nullptr), "timerfd_settime");
  }

  // Returns the socket's descriptor, or an errno, negated.
  int bind(const Address& local) {
    Socket socket;
    if (int error = socket.open(local)) return -error;
    int fd = socket.fd.get();
    epoll_event event{EPOLLIN, {.fd = fd}};
    if (epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event) < 0) return -errno;
    if (size_t(fd) >= sockets_.size()) sockets_.resize(fd + 1);
    sockets_[fd] = std::move(socket);
    return fd;
  }

  void unbind(int fd) {
    require(find(fd), "No such socket");
    // Closing alone would leave it in the set while a child process, between fork and exec, holds a copy.
    epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
    sockets_[fd] = Socket();
  }

  size_t receive(std::span<uint8_t> bytes, std::span<Incoming> batch, double* report) {
    require(batch.size() >= Receiver::kSlots && bytes.size() >= Receiver::kSlots * kSlotBytes,
            "There is no room for a batch");
    epoll_event events[kMaxReady];
    Socket* ready[kMaxReady];
    size_t count = std::max(epoll_wait(epoll_.get(), events, kMaxReady, 0), 0);
    for (size_t i = 0; i < count; i++) ready[i] = &sockets_[events[i].data.fd];
    return receiver_.receive({ready, count}, bytes.data(), batch.data(), report);
  }

  void send(std::span<uint8_t> bytes, std::span<const Outgoing> batch, double* report) {
    require(batch.size() <= Sender::kMaxPackets, "The batch is too long");
    const Outgoing** end = order_;
    for (const Outgoing& packet : batch) {
      require(uint64_t{packet.offset} + packet.length <= bytes.size(), "A packet lies outside the memory");
      if (packet.length > 0) *end++ = &packet;
    }
    // By flow, and within a flow as queued.
    std::sort(order_, end, [](const Outgoing* a, const Outgoing* b) {
      return std::tie(a->socket, a->address.port, a->address, a) < std::tie(b->socket, b->address.port, b->address, b);
    });
    for (const Outgoing **first = order_, **last; first != end; first = last) {
      int fd = (*first)->socket;
      last = std::find_if(first, end, [fd](const Outgoing* packet) { return packet->socket != fd; });
      if (const Socket* socket = find(fd)) sender_.send(*socket, {first, last}, bytes.data(), report);
      else report[kOtherErrors] += last - first;
    }
  }

 private:
  const Socket* find(int fd) const { return size_t(fd) < sockets_.size() && sockets_[fd].fd ? &sockets_[fd] : nullptr; }

  const double origin_ = milliseconds(CLOCK_REALTIME) - milliseconds(CLOCK_MONOTONIC);
  Fd epoll_;
  Fd timer_;
  Watch::Pointer socketWatch_;
  Watch::Pointer timerWatch_;
  // By descriptor.
  std::vector<Socket> sockets_;
  Receiver receiver_;
  Sender sender_;
  const Outgoing* order_[Sender::kMaxPackets];
};

Udp& udpOf(const Call& call) {
  Udp& udp = call.handle<Udp>(0);
  require(udp.isOpen(), "The network is closed");
  return udp;
}

double* reportOf(const Call& call, size_t index) {
  auto report = call.doubles(index);
  require(report.size() >= kReportSize, "The report is too short");
  return report.data();
}

const Export udpOpen("udpOpen", [](const Call& call) { return call.wrap(new Udp(call.env, call[0], call.boolean(1))); });

const Export udpClose("udpClose", [](const Call& call) -> napi_value {
  call.handle<Udp>(0).close();
  return nullptr;
});

const Export udpNow("udpNow", [](const Call& call) { return call.result(call.handle<Udp>(0).now()); });

const Export udpWakeAt("udpWakeAt", [](const Call& call) -> napi_value {
  // In an array, as JavaScript would allocate to pass a fraction.
  auto deadline = call.doubles(1);
  require(deadline.size() == 1, "That is not a deadline");
  udpOf(call).wakeAt(deadline[0]);
  return nullptr;
});

const Export udpMute("udpMute", [](const Call& call) -> napi_value {
  udpOf(call).mute(call.boolean(1));
  return nullptr;
});

const Export udpBind("udpBind", [](const Call& call) {
  auto local = call.records<Address>(1);
  require(local.size() == 1 && local[0].port <= 0xffff, "That is not an address");
  return call.result(udpOf(call).bind(local[0]));
});

const Export udpUnbind("udpUnbind", [](const Call& call) -> napi_value {
  udpOf(call).unbind(call.integer(1));
  return nullptr;
});

const Export udpReceive("udpReceive", [](const Call& call) {
  Udp& udp = udpOf(call);
  double* report = reportOf(call, 3);
  size_t count = udp.receive(call.bytes(1), call.records<Incoming>(2), report);
  report[kClock] = udp.now();
  return call.result(count);
});

const Export udpSend("udpSend", [](const Call& call) -> napi_value {
  Udp& udp = udpOf(call);
  double* report = reportOf(call, 4);
  auto descriptors = call.records<const Outgoing>(2);
  auto count = static_cast<size_t>(call.integer(3));
  require(count <= descriptors.size(), "There are fewer descriptors than that");
  udp.send(call.bytes(1), descriptors.first(count), report);
  report[kClock] = udp.now();
  return nullptr;
});

}  // namespace
}  // namespace weir
