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
    std::span<Outgoing> outgoing;
    double* report;
    std::vector<Retained> owners;
  };

  // With `leads`, the thread sleeps here and not in its event loop. At most one on a thread may.
  Udp(napi_env env, napi_value onReady, Shared shared, bool segmentation, bool leads);

  bool isOpen() const { return static_cast<bool>(epoll_); }
  void close() override;

  // Reports the time: milliseconds since the Unix epoch, unmoved by later steps of the wall clock.
  double readClock();
  // Sets the timer to the report's deadline. Once that has passed, JavaScript is called on every turn until it sets
  // another. A deadline that JavaScript sets during its callback is armed when the callback returns.
  void arm();
  // While muted, the sockets are read only when the timer fires.
  void mute(bool muted);

  // Returns the socket's descriptor, or an errno, negated.
  int bind(const Address& local);
  void unbind(int fd);
  // The bits of a socket id that make its packets leave from `local`; 0 if the host lacks that address.
  int32_t sourceTag(const Address& local);
  // Reads the sockets, without waiting.
  // Datagrams go into the slots from `first` on.
  void receive(size_t first) { read(0, first); }
  // Assembles, protects and sends the first `count` outgoing packets.
  void send(size_t count);

 private:
  // Half the slots, so that every ready socket has a share. epoll serves the rest in turn.
  static constexpr size_t kMaxReady = Receiver::kSlots / 2;

  void serve() override;
  bool sleep(double loopDeadline) override;

  void watch(int fd);
  Socket* find(int fd);
  std::span<Socket*> findReady(int timeout);
  double ageOf(size_t slot);
  void read(int timeout, size_t first);
  double deadline() const { return shared_.report[kDeadline]; }
  bool callIfDue();

  const double origin_;
  Shared shared_;
  Fd epoll_, timer_;
  Pump::Pointer pump_;
  // When the event loop is to be woken, and what the timer is set to.
  double loopDeadline_ = INFINITY, armed_ = INFINITY;
  // How far the wall clock is ahead of this object's clock, and when that was read.
  double skew_ = 0, skewReadAt_ = 0;
  bool muted_ = false, loopReady_ = false;
  // The sockets, by file descriptor.
  std::vector<Socket> sockets_;
  Socket* ready_[kMaxReady];
  LocalAddresses locals_;
  Receiver receiver_;
  Sender sender_;
  Outgoing* order_[kMaxOutgoing];
};

}  // namespace weir
