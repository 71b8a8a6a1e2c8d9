#include "engine/backend.h"

#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <cstring>

#include "engine/instruction_set.h"

namespace torchmlip {
namespace {

class HostBackend final : public Backend {
 public:
  const KernelSet& kernels() const override { return cpu_kernel_set(); }
  void* stream() override { return nullptr; }
  int gpu() const override { return -1; }

  void* allocate(size_t bytes) override {
    void* memory = nullptr;
    if (posix_memalign(&memory, 64, bytes) != 0) throw std::bad_alloc();
    return memory;
  }
  void release(void* memory) noexcept override { std::free(memory); }
  void clear(void* memory, size_t bytes) override { std::memset(memory, 0, bytes); }
  void upload(void* to, std::initializer_list<Bytes> pieces) override { concatenate(pieces, to); }
  const void* download(const void* from, size_t) override { return from; }
  void store(void* to, const void* from, size_t bytes) override { upload(to, {{from, bytes}}); }

  // Multiples of the atoms and rows that the polynomial and the matrix products take at once.
  int64_t tile_atoms(int64_t bytes_per_atom, int64_t) const override {
    return bytes_per_atom <= 4096 ? 48 : bytes_per_atom <= 16384 ? 24 : 12;
  }

  Workspace& workspace() override {
    thread_local Workspace memory(*this);
    return memory;
  }

  void fill_ghosts(Exchange& exchange, const Rows& rows, const Border&) override {
    exchange.fill_ghosts(rows);
  }
  void sum_into_owners(Exchange& exchange, const Rows& rows, const Border&) override {
    exchange.sum_into_owners(rows);
  }
};

}  // namespace

Backend& host_backend() {
  static Backend* const backend = new HostBackend;  // outlives every model and thread
  return *backend;
}

void concatenate(std::initializer_list<Bytes> pieces, void* to) {
  for (const Bytes& piece : pieces) {
    if (piece.count > 0) std::memcpy(to, piece.first, piece.count);
    to = static_cast<char*>(to) + piece.count;
  }
}

void* Workspace::take_bytes(size_t bytes) {
  if (taken_ == buffers_.size()) buffers_.emplace_back();
  Buffer& buffer = buffers_[taken_++];
  if (bytes >= buffer.bytes) {
    buffer = {};
    const size_t generous = bytes + bytes / 8 + 64;  // atom counts fluctuate
    buffer = {Allocation(memory_.allocate(generous), {&memory_}), generous};
  }
  return buffer.memory.get();
}

void Workspace::give_pages_back(void* first, size_t bytes) {
  const size_t page = sysconf(_SC_PAGESIZE);
  if (std::align(page, page, first, bytes)) madvise(first, bytes / page * page, MADV_DONTNEED);
}

}  // namespace torchmlip
