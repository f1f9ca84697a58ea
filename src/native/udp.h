// One thread's sockets, in one epoll set, and its timer. See src/transport/udp/native-driver.ts.
#pragma once

#include <cmath>
#include <vector>

#include "addon.h"
#include "pump.h"
#include "receiver.h"
#include "sender.h"

namespace weir {

class Udp final : Pump::Owner {
 public:
  static constexpr size_t kMaxOutgoing = 1024;

  // What it shares with TypeScript for as long as it is open.
  struct Shared {
    std::span<uint8_t> bytes;
    Incoming* batch;
    double* report;
    std::vector<Retained> owners;
  };

  // With `leads`, the thread sleeps here and not in its event loop. At most one on a thread may.
  Udp(napi_env env, napi_value onReady, Shared shared, bool segmentation, bool leads);

  bool isOpen() const { return static_cast<bool>(epoll_); }
  void close() override;

  // Reports the time: milliseconds since the Unix epoch, unmoved by later steps of the wall clock.
  double readClock();
  // Once the deadline has passed, JavaScript is called on every turn until another is set.
  void wakeAt(double deadline);
  // While muted, only the timer has the sockets read.
  void mute(bool muted);

  // Returns the socket's descriptor, or an errno, negated.
  int bind(const Address& local);
  void unbind(int fd);
  // Reads the sockets, without waiting.
  void receive();
  void send(std::span<const Outgoing> batch);

 private:
  // Half the slots, so that every ready socket has a share. epoll serves the rest in turn.
  static constexpr size_t kMaxReady = Receiver::kSlots / 2;

  void serve() override;
  bool sleep(double loopDeadline) override;

  void watch(int fd);
  Socket* find(int fd);
  std::span<Socket*> findReady(int timeout);
  double ageOf(size_t slot);
  void read(int timeout);
  bool callIfDue();
  void arm();

  const double origin_;
  Shared shared_;
  Fd epoll_, timer_;
  Pump::Pointer pump_;
  // When JavaScript and the event loop are to be woken, and what the timer is set to.
  double deadline_ = INFINITY, loopDeadline_ = INFINITY, armed_ = INFINITY;
  // How far the wall clock is ahead of ours.
  double skew_ = 0, skewReadAt_ = 0;
  bool muted_ = false, loopReady_ = false;
  // By descriptor.
  std::vector<Socket> sockets_;
  Socket* ready_[kMaxReady];
  Receiver receiver_;
  Sender sender_;
  const Outgoing* order_[kMaxOutgoing];
};

}  // namespace weir
