#include "udp.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>

#include <algorithm>
#include <cerrno>
#include <system_error>
#include <tuple>

#include "assemble.h"

namespace weir {
namespace {

// Kernel timestamps follow the wall clock, which can be set. These bound the harm, in ms.
constexpr double kSkewLifetime = 10, kMaxAge = 10'000;

int checked(int result, const char* call) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), call);
  return result;
}

double milliseconds(clockid_t clock) {
  timespec time;
  clock_gettime(clock, &time);
  return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

}  // namespace

Udp::Udp(napi_env env, napi_value onReady, Shared shared, bool segmentation, bool leads)
    : origin_(milliseconds(CLOCK_REALTIME) - milliseconds(CLOCK_MONOTONIC)),
      shared_(std::move(shared)),
      epoll_(checked(epoll_create1(EPOLL_CLOEXEC), "epoll_create1")),
      timer_(checked(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC), "timerfd_create")),
      pump_(leads ? Pump::lead(env, onReady, *this) : Pump::watch(env, onReady, *this, epoll_.get(), timer_.get())),
      receiver_(shared_.bytes.data(), shared_.batch, shared_.report, locals_),
      sender_(segmentation, shared_.report, locals_) {
  if (leads) for (int fd : {timer_.get(), pump_->loopFd()}) watch(fd);
  readClock();
}

void Udp::close() {
  pump_.reset();
  sockets_.clear();
  timer_ = Fd();
  epoll_ = Fd();
  shared_.owners.clear();
}

double Udp::readClock() { return shared_.report[kClock] = origin_ + milliseconds(CLOCK_MONOTONIC); }

void Udp::arm() {
  double due = std::fmin(deadline(), loopDeadline_);
  if (due == std::exchange(armed_, due)) return;
  // A microsecond late, so that rounding cannot leave the clock short of the deadline. Zero would disarm.
  auto at = static_cast<int64_t>(std::fmin(std::fmax(due - origin_, 0), 1e12) * 1e6) + 1000;
  itimerspec time{{}, {static_cast<time_t>(at / 1'000'000'000), static_cast<long>(at % 1'000'000'000)}};
  timerfd_settime(timer_.get(), TFD_TIMER_ABSTIME, &time, nullptr);
}

void Udp::mute(bool muted) { pump_->mute(muted_ = muted); }

void Udp::watch(int fd) {
  epoll_event event{EPOLLIN, {.fd = fd}};
  checked(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
}

int Udp::bind(const Address& local) {
  Socket socket;
  if (int error = socket.open(local)) return -error;
  int fd = socket.fd.get();
  watch(fd);
  if (size_t(fd) >= sockets_.size()) sockets_.resize(fd + 1);
  sockets_[fd] = std::move(socket);
  return fd;
}

void Udp::unbind(int fd) {
  require(find(fd), "No such socket");
  // Closing alone would leave it in the set while a child process, between fork and exec, holds a copy.
  epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
  sockets_[fd] = Socket();
}

int32_t Udp::sourceTag(const Address& local) { return Socket().open(local) == 0 ? locals_.tagOf(local) : 0; }

Socket* Udp::find(int fd) {
  return size_t(fd) < sockets_.size() && sockets_[fd].fd ? &sockets_[fd] : nullptr;
}

void Udp::serve() {
  // The loop can turn far more often than a muted network is to be read.
  if (muted_ && readClock() < deadline()) return arm();
  read(0, 0);
  callIfDue();
  if (isOpen()) arm();
}

bool Udp::sleep(double loopDeadline) {
  loopDeadline_ = origin_ + loopDeadline;
  readClock();
  for (loopReady_ = false; !loopReady_;) {
    arm();
    if (muted_) {
      double asleep = readClock();
      pollfd watched[] = {{timer_.get(), POLLIN, 0}, {pump_->loopFd(), POLLIN, 0}};
      poll(watched, 2, -1);
      shared_.report[kIdle] += readClock() - asleep;
      // A loop that always has work, as it does while the collector marks, must not keep the timer waiting.
      loopReady_ = watched[1].revents;
      if (!watched[0].revents) return false;
    }
    read(muted_ ? 0 : -1, 0);
    loopReady_ |= shared_.report[kClock] >= loopDeadline_;
    if (callIfDue()) return !loopReady_;
  }
  return false;
}

// Returns whether it called JavaScript, which may have closed the network.
bool Udp::callIfDue() {
  if (shared_.report[kReceived] == 0 && shared_.report[kClock] < deadline()) return false;
  pump_->callJavaScript();
  return true;
}

double Udp::ageOf(size_t slot) {
  double now = shared_.report[kClock];
  if (now > skewReadAt_ + kSkewLifetime) {
    skew_ = milliseconds(CLOCK_REALTIME) - origin_ - milliseconds(CLOCK_MONOTONIC);
    skewReadAt_ = now;
  }
  // The age is out of range if the datagram has no stamp, or if the wall clock was set.
  double age = now - (receiver_.stamp(slot) - skew_);
  return age > 0 && age < kMaxAge ? age : 0;
}

std::span<Socket*> Udp::findReady(int timeout) {
  epoll_event events[kMaxReady];
  double before = shared_.report[kClock];
  int found = epoll_wait(epoll_.get(), events, kMaxReady, timeout);
  double after = readClock();
  if (timeout != 0) shared_.report[kIdle] += after - before;
  size_t count = 0;
  for (int i = 0; i < found; i++) {
    int fd = events[i].data.fd;
    if (find(fd)) ready_[count++] = &sockets_[fd];
    else loopReady_ |= fd != timer_.get();
  }
  return {ready_, count};
}

// Reads what the sockets hold into the slots from `first` on, after waiting for up to `timeout` ms.
void Udp::read(int timeout, size_t first) {
  auto ready = findReady(timeout);
  bool alone = timeout < 0 && ready.size() == 1;
  size_t end = alone ? receiver_.receiveAlone(*ready[0], first) : receiver_.receive(ready, first);
  shared_.report[kReceived] = end - first;
  if (end == first) return;
  shared_.report[kBatchesIn]++;
  readClock();
  for (size_t slot = first; slot < end; slot++) shared_.batch[slot].age = std::lround(1000 * ageOf(slot));
}

void Udp::send(size_t count) {
  require(count <= std::min(kMaxOutgoing, shared_.outgoing.size()), "The batch is too long");
  Outgoing** end = order_;
  for (Outgoing& packet : shared_.outgoing.first(count)) {
    assemble(shared_.bytes, packet);
    // TypeScript sends the packets for TCP connections, once they have been assembled.
    if (packet.length > 0 && packet.destination.socket >= 0) *end++ = &packet;
  }
  // Packets are sorted by destination, and keep their order within each.
  std::sort(order_, end, [](const Outgoing* a, const Outgoing* b) {
    return std::tie(a->destination.socket, a->destination.address.port, a->destination.address, a) <
           std::tie(b->destination.socket, b->destination.address.port, b->destination.address, b);
  });
  for (const Outgoing* packet : std::span(order_, end)) {
    Socket* socket = find(packet->destination.socket & kDescriptorMask);
    if (socket) sender_.add(*socket, packet->destination, shared_.bytes.subspan(packet->offset, packet->length));
    else shared_.report[kOtherErrors]++;
  }
  sender_.flush();
  shared_.report[kBatchesOut]++;
  readClock();
}

}  // namespace weir
