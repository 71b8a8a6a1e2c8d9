// Where a plan runs. Steps and the runner touch a back end's memory only through these methods and
// its kernels. This header is C++17, for the pair style.
#pragma once

#include <memory>
#include <vector>

#include "engine/torchmlip.h"
#include "kernels/kernel_set.h"

namespace torchmlip {

class Memory {
 public:
  virtual ~Memory() = default;
  // Aligned to 64 bytes. Throws if there is no room.
  virtual void* allocate(size_t bytes) = 0;
  virtual void release(void* memory) noexcept = 0;
};

struct ReleaseTo {
  Memory* owner;
  void operator()(void* memory) const { owner->release(memory); }
};
using Allocation = std::unique_ptr<void, ReleaseTo>;

// A sequence of buffers that only grow: a call that asks in the same order gets the same ones.
// Taken from the system at every step, they would cost a page fault for every few kilobytes.
class Workspace {
 public:
  explicit Workspace(Memory& memory) : memory_(memory) {}

  void rewind() { taken_ = 0, ++rewinds_; }

  // Not cleared.
  template <class T>
  T* take(int64_t count) {
    return static_cast<T*>(take_bytes(count * sizeof(T)));
  }

  // On the host, for a buffer of which only parts are used. The parts move as the atoms do, so now
  // and then its pages go back to the system.
  template <class T>
  T* take_sparse(int64_t count) {
    T* const first = take<T>(count);
    if (rewinds_ % 256 == 0) give_pages_back(first, count * sizeof(T));
    return first;
  }

 private:
  struct Buffer {
    Allocation memory;
    size_t bytes = 0;
  };

  void* take_bytes(size_t bytes);
  static void give_pages_back(void* first, size_t bytes);

  Memory& memory_;
  std::vector<Buffer> buffers_;
  size_t taken_ = 0, rewinds_ = 0;
};

struct Bytes {
  const void* first;
  size_t count;
};

template <class T>
Bytes bytes_of(const std::vector<T>& values) {
  return {values.data(), values.size() * sizeof(T)};
}

void concatenate(std::initializer_list<Bytes> pieces, void* to);

// Which of the rows with ghosts travel.
struct Border {
  const int64_t* rows;  // Exchange::border(), on a device
  int64_t count, owned, atoms;
};

class Backend : public Memory {
 public:
  virtual const KernelSet& kernels() const = 0;
  virtual void* stream() = 0;  // for each Launch
  virtual int gpu() const = 0;
  // If so, its kernels work on the caller's arrays in place, and on several threads.
  bool is_host() const { return gpu() < 0; }

  // A *turn*: a device serves one call at a time. The holder may take it again, and must `wait`
  // for its uploads before it ends.
  virtual void lock() {}
  virtual void unlock() noexcept {}

  // A device only queues these three and the kernels. What `download` returns can be read after the
  // next `wait`, until the turn ends. What is uploaded may change at once.
  virtual void clear(void* memory, size_t bytes) = 0;
  virtual void upload(void* to, std::initializer_list<Bytes> pieces) = 0;
  virtual const void* download(const void* from, size_t bytes) = 0;
  virtual void wait() {}
  // An upload that waits, for constants.
  virtual void store(void* to, const void* from, size_t bytes) = 0;

  // How many atoms pass through a stage together, given the bytes that each needs for that.
  virtual int64_t tile_atoms(int64_t bytes_per_atom, int64_t owned) const = 0;
  // The memory for one call, which all models share: on the host, those of the calling thread.
  virtual Workspace& workspace() = 0;

  // `rows` lie in its memory. A device may only start these: then, until `finish_exchange`, no atom
  // of the border or with a ghost among its neighbours may use the rows.
  virtual void fill_ghosts(Exchange& exchange, const Rows& rows, const Border& border) = 0;
  virtual void sum_into_owners(Exchange& exchange, const Rows& rows, const Border& border) = 0;
  virtual bool is_exchanging() const { return false; }
  virtual void finish_exchange() {}

  // The host's `values`, where the kernels can read them during this call.
  template <class T>
  const T* lend(const T* values, int64_t count) {
    if (is_host() || !values) return values;
    T* copy = workspace().take<T>(count);
    upload(copy, {{values, count * sizeof(T)}});
    return copy;
  }

  // Likewise, but it lasts until `memory` is rewound.
  template <class T>
  const T* keep(Workspace& memory, const std::vector<T>& values) {
    T* copy = memory.take<T>(values.size());
    upload(copy, {bytes_of(values)});
    return copy;
  }
};

Backend& host_backend();
Backend& gpu_backend(int gpu);  // throws GpuError

}  // namespace torchmlip
