// Where a plan runs. Steps and the runner touch a back end's memory only through these methods and
// its kernels, so a device needs no other code.
#pragma once

#include <memory>
#include <vector>

#include "engine/torchmlip.h"
#include "kernels/kernel_set.h"

namespace torchmlip {

class Workspace;

class Backend {
 public:
  virtual ~Backend() = default;

  virtual const KernelSet& kernels() const = 0;
  virtual void* stream() const = 0;  // for each Launch

  // Aligned to 64 bytes. Throws std::bad_alloc.
  virtual void* allocate(size_t bytes) = 0;
  virtual void release(void* memory) = 0;
  virtual void clear(void* memory, size_t bytes) = 0;
  virtual void upload(void* to, const void* from, size_t bytes) = 0;
  virtual void download(void* to, const void* from, size_t bytes) = 0;  // waits for the kernels

  // If so, its kernels work on the caller's arrays in place, and on several threads.
  virtual bool is_host() const = 0;
  // How many atoms pass through a stage together, given the bytes that each needs for that.
  virtual int64_t tile_atoms(int64_t bytes_per_atom, int64_t owned) const = 0;
  // The calling thread's memory for one call, which all its models share.
  virtual Workspace& workspace() = 0;

  // `rows` lie in its memory, and there are `atoms` of them.
  virtual void fill_ghosts(Exchange& exchange, const Rows& rows, int64_t atoms) = 0;
  virtual void sum_into_owners(Exchange& exchange, const Rows& rows, int64_t atoms) = 0;
};

Backend& host_backend();

struct ReleaseTo {
  Backend* backend;
  void operator()(void* memory) const { backend->release(memory); }
};
using Allocation = std::unique_ptr<void, ReleaseTo>;

// A sequence of buffers that only grow: a call that asks in the same order gets the same ones.
// Taken from the system at every step, they would cost a page fault for every few kilobytes.
class Workspace {
 public:
  explicit Workspace(Backend& backend) : backend_(backend) {}

  void rewind() { taken_ = 0; }

  // Not cleared.
  template <class T>
  T* take(int64_t count) {
    return static_cast<T*>(take_bytes(count * sizeof(T)));
  }

  // The host's `values`, where the kernels can read them.
  template <class T>
  const T* lend(const T* values, int64_t count) {
    if (backend_.is_host() || !values) return values;
    T* copy = take<T>(count);
    backend_.upload(copy, values, count * sizeof(T));
    return copy;
  }

 private:
  struct Buffer {
    Allocation memory;
    size_t bytes = 0;
  };

  void* take_bytes(size_t bytes);

  Backend& backend_;
  std::vector<Buffer> buffers_;
  size_t taken_ = 0;
};

}  // namespace torchmlip
