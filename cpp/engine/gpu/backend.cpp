// The back end of one GPU: a stream, its memory, and the halo's way through the host.
#include "engine/backend.h"

#include <algorithm>
#include <cstring>
#include <functional>
#include <utility>

#include "engine/gpu/stream.h"

namespace torchmlip {
namespace {

using cuda::Driver;

// More atoms at once would take more memory, and fill the GPU no better.
constexpr int64_t kMostTileBytes = int64_t{1} << 30;

// Host memory that the GPU reads and writes by itself, while the host goes on.
class PinnedMemory final : public Memory {
 public:
  explicit PinnedMemory(const Gpu& gpu) : gpu_(gpu) {}

  void* allocate(size_t bytes) override {
    void* memory = nullptr;
    gpu_.call("Pinning host memory", &Driver::cuMemAllocHost_v2, &memory, bytes);
    return memory;
  }
  void release(void* memory) noexcept override try {
    gpu_.call("", &Driver::cuMemFreeHost, memory);
  } catch (const GpuError&) {  // the next call that matters reports it
  }

 private:
  const Gpu& gpu_;
};

void* create_stream(const Gpu& gpu) {
  void* stream = nullptr;
  gpu.call("Creating a stream", &Driver::cuStreamCreate, &stream, cuda::kNonBlockingStream);
  return stream;
}

class GpuBackend final : public Backend {
 public:
  explicit GpuBackend(Gpu& gpu) : gpu_(gpu), stream_(gpu, create_stream(gpu)), pinned_memory_(gpu) {
    gpu.call("Creating an event", &Driver::cuEventCreate, &downloaded_, cuda::kEventWithoutTiming);
  }

  const KernelSet& kernels() const override { return cuda_kernels(); }
  void* stream() override { return &stream_; }
  int gpu() const override { return gpu_.index; }

  void lock() override {
    mutex_.lock();
    if (depth_++ == 0) pinned_.rewind();
  }
  // A call that ended in an exception may have left work, which reads memory that is to be reused.
  void unlock() noexcept override {
    if (--depth_ == 0 && std::uncaught_exceptions() > 0) {
      stream_.discard();
      pending_exchange_ = nullptr;
      settle();
    }
    mutex_.unlock();
  }

  void* allocate(size_t bytes) override {
    void* memory = nullptr;
    gpu_.call("Allocating memory", &Driver::cuMemAlloc_v2, &memory, std::max<size_t>(bytes, 1));
    return memory;
  }
  void release(void* memory) noexcept override try {
    const std::lock_guard turn(mutex_);
    settle();
    gpu_.call("", &Driver::cuMemFree_v2, memory);
  } catch (const GpuError&) {  // the next call that matters reports it
  }

  void clear(void* memory, size_t bytes) override {
    if (bytes == 0) return;
    gpu_.call("Clearing memory", &Driver::cuMemsetD8Async, memory, 0, bytes, stream_.handle());
  }

  void store(void* to, const void* from, size_t bytes) override {
    if (bytes > 0) send(to, from, bytes), wait();
  }
  void upload(void* to, std::initializer_list<Bytes> pieces) override {
    size_t bytes = 0;
    for (const Bytes& piece : pieces) bytes += piece.count;
    char* const staged = pinned_.take<char>(bytes);
    concatenate(pieces, staged);
    send(to, staged, bytes);
  }
  const void* download(const void* from, size_t bytes) override {
    char* const staged = pinned_.take<char>(bytes);
    fetch(staged, from, bytes);
    return staged;
  }
  void wait() override {
    gpu_.call("Work on the GPU", &Driver::cuStreamSynchronize, stream_.handle());
  }

  int64_t tile_atoms(int64_t bytes_per_atom, int64_t owned) const override {
    const int64_t most_bytes = std::min(kMostTileBytes, gpu_.facts.memory_bytes / 16);
    const int64_t tiles = owned * bytes_per_atom / most_bytes + 1;
    return std::max<int64_t>((owned + tiles - 1) / tiles, 1);
  }
  Workspace& workspace() override { return workspace_; }

  void fill_ghosts(Exchange& exchange, const Rows& rows, const Border& border) override {
    rows.is_double ? start_exchange<double>(exchange, rows, border, true)
                   : start_exchange<float>(exchange, rows, border, true);
  }
  void sum_into_owners(Exchange& exchange, const Rows& rows, const Border& border) override {
    rows.is_double ? start_exchange<double>(exchange, rows, border, false)
                   : start_exchange<float>(exchange, rows, border, false);
  }
  bool is_exchanging() const override { return bool(pending_exchange_); }
  void finish_exchange() override {
    if (pending_exchange_) std::exchange(pending_exchange_, nullptr)();
  }

 private:
  void send(void* to, const void* from, size_t bytes) {
    if (bytes == 0) return;
    gpu_.call("An upload", &Driver::cuMemcpyHtoDAsync_v2, to, from, bytes, stream_.handle());
  }
  void fetch(void* to, const void* from, size_t bytes) {
    if (bytes == 0) return;
    gpu_.call("A download", &Driver::cuMemcpyDtoHAsync_v2, to, from, bytes, stream_.handle());
  }
  void settle() noexcept try { wait(); } catch (const GpuError&) {
  }

  // The rows that leave are packed and sent down. Until `finish_exchange`, the caller can queue
  // work that needs none of those that come back, which the GPU does while the ranks talk.
  template <class T>
  void start_exchange(Exchange& exchange, const Rows& rows, const Border& border, bool is_forward) {
    finish_exchange();
    struct Part {
      RowView<T> on_device;
      int64_t count;
      T* on_host;
    };
    const int64_t width = rows.width, ghosts = border.atoms - border.owned;
    T* const all = static_cast<T*>(rows.data);
    T* const host = pinned_.take<T>((border.count + ghosts) * width);
    const Part of_border{{all, rows.stride, border.rows}, border.count, host};
    const Part of_ghosts{
        {all + border.owned * rows.stride, rows.stride}, ghosts, host + border.count * width};
    const Part leaving = is_forward ? of_border : of_ghosts;
    const Part arriving = is_forward ? of_ghosts : of_border;
    packing_.rewind();
    T* const packed = packing_.take<T>(std::max(border.count, ghosts) * width);

    const auto copy = [this](const RowCopy<T>& job, int64_t count) {
      stream_.flush();
      kernels().of<T>().steps->copy_rows(job, {0, count, nullptr, &stream_});
      stream_.flush();
    };
    const RowView<T>& source = leaving.on_device;
    copy({{source.data, source.stride, source.index}, {packed, width}, width}, leaving.count);
    fetch(leaving.on_host, packed, leaving.count * width * sizeof(T));
    gpu_.call("A download", &Driver::cuEventRecord, downloaded_, stream_.handle());

    pending_exchange_ = [=, this, &exchange] {
      stream_.flush();
      std::fill_n(arriving.on_host, arriving.count * width, T(0));
      gpu_.call("Work on the GPU", &Driver::cuEventSynchronize, downloaded_);
      const Rows on_host{host, width, width, rows.is_double, true};
      is_forward ? exchange.fill_ghosts(on_host) : exchange.sum_into_owners(on_host);
      send(packed, arriving.on_host, arriving.count * width * sizeof(T));
      copy({{packed, width}, arriving.on_device, width, !is_forward}, arriving.count);
    };
  }

  Gpu& gpu_;
  std::recursive_mutex mutex_;
  int depth_ = 0;
  Stream stream_;
  PinnedMemory pinned_memory_;
  Workspace pinned_{pinned_memory_}, workspace_{*this}, packing_{*this};
  void* downloaded_ = nullptr;  // an event
  std::function<void()> pending_exchange_;
};

}  // namespace

Backend& gpu_backend(int gpu) {
  static std::mutex mutex;
  static auto& backends = *new std::map<int, Backend*>;  // they outlive every model and thread
  const std::lock_guard lock(mutex);
  Backend*& backend = backends[gpu];
  return *(backend = backend ? backend : new GpuBackend(Gpu::open(gpu)));
}

}  // namespace torchmlip
