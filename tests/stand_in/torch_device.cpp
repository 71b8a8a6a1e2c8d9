// libtorch_cuda.so: the stand-in's devices for the CPU build of torch. An operator waits for the
// stream, and then runs its CPU form on the second view of the memory. What would make the host
// wait on a GPU is counted as such.
#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/DeviceGuard.h>
#include <torch/library.h>

#include <set>

#include "devices.h"

namespace stand_in {
namespace {

using at::Tensor;

thread_local c10::DeviceIndex current = 0;

void count(const std::string& name, int64_t by = 1) {
  const std::lock_guard lock(machine().mutex);
  machine().counts[name] += by;
}

// Returns whether all devices are sound.
bool catch_up() {
  const std::lock_guard lock(machine().mutex);
  for (Device& device : machine().devices) device.of_torch.drain();
  return std::ranges::none_of(machine().devices, &Device::has_failed);
}

char* on_host(const void* memory) { return machine().memory.on_host(uint64_t(memory)); }

struct DeviceAllocator final : c10::Allocator {
  static void release(void* memory) {
    const std::lock_guard lock(machine().mutex);
    catch_up();  // torch frees in the stream's order
    machine().memory.release(uint64_t(memory));
  }
  c10::DataPtr allocate(size_t bytes) override {
    const std::lock_guard lock(machine().mutex);
    void* memory = reinterpret_cast<void*>(bytes ? machine().memory.allocate(current, bytes) : 0);
    TORCH_CHECK(memory || bytes == 0, "CUDA out of memory");
    return {memory, memory, release, c10::Device(c10::kCUDA, current)};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    catch_up(), std::memcpy(on_host(to), on_host(from), bytes);
  }
};

struct PinningAllocator final : c10::Allocator {
  static void release(void* memory) {
    const std::lock_guard lock(machine().mutex);
    machine().pinned.erase(static_cast<char*>(memory));
    std::free(memory);
  }
  c10::DataPtr allocate(size_t bytes) override {
    const std::lock_guard lock(machine().mutex);
    void* memory = std::aligned_alloc(64, (bytes / 64 + 1) * 64);
    machine().pinned[static_cast<char*>(memory)] = bytes + 1;
    return {memory, memory, release, c10::Device(c10::kCPU)};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    std::memcpy(to, from, bytes);
  }
};

c10::Allocator *const device_allocator = new DeviceAllocator, *const pinning_allocator =
                                                                  new PinningAllocator;

bool is_pinned(const void* memory) {
  const std::lock_guard lock(machine().mutex);
  return machine().is_pinned(memory);
}

struct Guard final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return c10::kCUDA; }
  c10::Device getDevice() const override { return {c10::kCUDA, current}; }
  c10::Device exchangeDevice(c10::Device device) const override {
    const c10::Device before = getDevice();
    return setDevice(device), before;
  }
  void setDevice(c10::Device device) const override { uncheckedSetDevice(device); }
  void uncheckedSetDevice(c10::Device device) const noexcept override {
    if (device.has_index()) current = device.index();
  }
  c10::Stream getStream(c10::Device device) const override {
    return c10::Stream(c10::Stream::DEFAULT, device.has_index() ? device : getDevice());
  }
  c10::Stream getDefaultStream(c10::Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream stream) const override { return stream; }
  c10::DeviceIndex deviceCount() const noexcept override { return machine().devices.size(); }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const c10::Stream&) const override { return true; }
  void synchronizeStream(const c10::Stream&) const override { catch_up(); }
  void synchronizeDevice(c10::DeviceIndex) const override { catch_up(); }
};

Tensor host_view(const Tensor& tensor) {
  if (!tensor.defined() || !tensor.is_cuda()) return tensor;
  TORCH_CHECK(catch_up(), "CUDA error: an illegal memory access was encountered");
  const at::TensorOptions options = tensor.options().device(at::kCPU);
  if (tensor.numel() == 0) return at::empty(tensor.sizes(), options);
  return at::from_blob(on_host(tensor.const_data_ptr()), tensor.sizes(), tensor.strides(), options);
}

constexpr c10::DispatchKeySet kKeys(c10::DispatchKey::CUDA);

Tensor empty(c10::IntArrayRef sizes, std::optional<at::ScalarType> type, std::optional<at::Layout>,
             std::optional<at::Device> device, std::optional<bool>,
             std::optional<at::MemoryFormat> format) {
  const c10::DeviceGuard guard(device.value_or(at::kCUDA));
  return at::detail::empty_generic(sizes, device_allocator, kKeys, c10::dtype_or_default(type),
                                   format);
}

Tensor empty_strided(c10::IntArrayRef sizes, c10::IntArrayRef strides,
                     std::optional<at::ScalarType> type, std::optional<at::Layout>,
                     std::optional<at::Device> device, std::optional<bool>) {
  const c10::DeviceGuard guard(device.value_or(at::kCUDA));
  return at::detail::empty_strided_generic(sizes, strides, device_allocator, kKeys,
                                           c10::dtype_or_default(type));
}

void make_room(const Tensor& tensor) {
  const size_t bytes = at::detail::computeStorageNbytes(tensor.sizes(), tensor.strides(),
                                                        tensor.itemsize(), tensor.storage_offset());
  c10::StorageImpl& storage = *tensor.storage().unsafeGetStorageImpl();
  if (tensor.numel() == 0 || bytes <= storage.nbytes()) return;
  const c10::DeviceGuard guard(tensor.device());
  c10::DataPtr larger = device_allocator->allocate(bytes);
  if (storage.nbytes() > 0)
    device_allocator->copy_data(larger.get(), storage.data(), storage.nbytes());
  storage.set_data_ptr_noswap(std::move(larger));
  storage.set_nbytes(bytes);
}

const Tensor& resize(const Tensor& tensor, c10::IntArrayRef sizes,
                     std::optional<at::MemoryFormat>) {
  if (tensor.sizes() != sizes) tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  return make_room(tensor), tensor;
}

Tensor& set_storage(Tensor& tensor, at::Storage storage, int64_t offset, c10::IntArrayRef sizes,
                    c10::IntArrayRef strides) {
  c10::TensorImpl& own = *tensor.unsafeGetTensorImpl();
  own.set_storage_keep_dtype(std::move(storage));
  own.set_storage_offset(offset);
  strides.empty() ? own.set_sizes_contiguous(sizes) : own.set_sizes_and_strides(sizes, strides);
  return make_room(tensor), tensor;
}

Tensor& copy(Tensor& to, const Tensor& from, bool non_blocking) {
  if (to.numel() > 0 && to.is_cuda() == from.is_cuda()) {
    count("launch aten::copy_");
  } else if (to.numel() > 0) {
    const bool waits = !non_blocking || !is_pinned((to.is_cuda() ? from : to).const_data_ptr());
    count(std::string(waits ? "sync " : "launch ") + (to.is_cuda() ? "upload" : "download"));
    count(to.is_cuda() ? "bytes up" : "bytes down", to.nbytes());
  }
  host_view(to).copy_(host_view(from));
  return to;
}

// Their result's size or a status must reach the host. Masks as indices go through nonzero.
bool makes_host_wait(const c10::FunctionSchema& schema, c10::ArrayRef<c10::IValue> arguments) {
  static const std::set<std::string> kNames = {
      "_local_scalar_dense", "nonzero", "masked_select", "_unique2",    "unique_dim",
      "unique_consecutive",  "equal",   "bincount",      "_linalg_svd", "_linalg_eigh"};
  const std::string name = schema.name().substr(schema.name().rfind(':') + 1);
  return kNames.contains(name) || (name == "repeat_interleave" && arguments.back().isNone());
}

// One call of any other operator.
class Fallback {
 public:
  Fallback(const c10::OperatorHandle& handle, torch::jit::Stack& stack)
      : handle_(handle),
        schema_(handle.schema()),
        stack_(stack),
        first_(stack.size() - schema_.arguments().size()),
        given_(stack.begin() + first_, stack.end()) {}

  void run() {
    for (size_t k = 0; k < given_.size(); ++k) move_to_host(stack_[first_ + k], k);
    if (has_work_) count((makes_host_wait(schema_, given_) ? "sync " : "launch ") + schema_.name());
    const std::vector<c10::IValue> moved(stack_.begin() + first_, stack_.end());
    handle_.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), &stack_);
    for (size_t k = 0; k < given_.size(); ++k) {  // outputs that were resized
      const c10::AliasInfo* alias = schema_.arguments()[k].alias_info();
      if (!alias || !alias->isWrite() || !given_[k].isTensor()) continue;
      const Tensor &own = given_[k].toTensor(), &result = moved[k].toTensor();
      if (own.sizes() != result.sizes()) host_view(resize(own, result.sizes(), {})).copy_(result);
    }
    for (size_t k = 0; k < schema_.returns().size(); ++k) move_back(stack_[first_ + k], k);
  }

 private:
  bool takes_host_scalars() const {
    const auto has = [&](const char* part) {
      return schema_.name().find(part) != std::string::npos;
    };
    return handle_.hasTag(at::Tag::pointwise) || has("fill") || has("index_put") || has("where") ||
           has("floor_divide");
  }

  Tensor view_of(const Tensor& tensor, bool is_index = false) {
    if (!tensor.defined()) return tensor;
    has_work_ |= tensor.numel() > 0;
    if (tensor.is_cuda()) {
      TORCH_CHECK(!device_ || *device_ == tensor.device(), "two GPUs meet in ", schema_.name());
      device_ = tensor.device();
    } else if (is_index) {
      count("sync upload");
    } else {
      const bool is_number =
          takes_host_scalars() || tensor.unsafeGetTensorImpl()->is_wrapped_number();
      TORCH_CHECK(tensor.dim() == 0 && is_number, "the GPU and the CPU meet in ", schema_.name());
    }
    return host_view(tensor);
  }

  void move_to_host(c10::IValue& value, size_t place) {
    if (value.isTensor()) {
      value = view_of(value.toTensor());
    } else if (value.isList() && schema_.arguments()[place].type()->str() == "Tensor?[]") {
      c10::List<std::optional<Tensor>> indices;
      for (const c10::IValue& item : value.toListRef()) {
        const Tensor index = item.toOptional<Tensor>().value_or(Tensor());
        if (index.defined() && index.scalar_type() == at::kBool) count("sync mask");
        indices.push_back(index.defined() ? std::optional(view_of(index, true)) : std::nullopt);
      }
      value = indices;
    } else if (value.isTensorList()) {
      std::vector<Tensor> tensors = value.toTensorVector();
      for (Tensor& tensor : tensors) tensor = view_of(tensor);
      value = tensors;
    } else if (value.isDevice() && value.toDevice().is_cuda()) {
      device_ = value.toDevice();
      value = at::Device(at::kCPU);
    }
  }

  Tensor on_device(const Tensor& tensor) const {
    if (!tensor.defined()) return tensor;
    const Tensor dense = tensor.is_non_overlapping_and_dense() ? tensor : tensor.contiguous();
    Tensor made =
        empty_strided(dense.sizes(), dense.strides(), dense.scalar_type(), {}, device_, {});
    return host_view(made).copy_(dense), made;
  }

  void move_back(c10::IValue& value, size_t place) const {
    if (const c10::AliasInfo* alias = schema_.returns()[place].alias_info()) {
      TORCH_CHECK(alias->isWrite(), "the stand-in lacks the view ", schema_.name());
      for (size_t k = 0; k < given_.size(); ++k) {
        const c10::AliasInfo* other = schema_.arguments()[k].alias_info();
        if (other && *other == *alias) value = given_[k];
      }
    } else if (value.isTensor()) {
      value = on_device(value.toTensor());
    } else if (value.isTensorList()) {
      std::vector<Tensor> tensors = value.toTensorVector();
      for (Tensor& tensor : tensors) tensor = on_device(tensor);
      value = tensors;
    }
  }

  const c10::OperatorHandle& handle_;
  const c10::FunctionSchema& schema_;
  torch::jit::Stack& stack_;
  const size_t first_;
  const std::vector<c10::IValue> given_;
  std::optional<at::Device> device_;
  bool has_work_ = false;
};

void fall_back(const c10::OperatorHandle& handle, torch::jit::Stack* stack) {
  Fallback(handle, *stack).run();
}

TORCH_LIBRARY_IMPL(_, CUDA, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&fall_back>());
}
TORCH_LIBRARY_IMPL(aten, CUDA, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", resize);
  library.impl("copy_", copy);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("unfold", at::native::unfold);
  library.impl("set_.source_Storage", at::native::set_);
  library.impl("set_.source_Tensor", at::native::set_tensor_);
  library.impl("set_.source_Storage_storage_offset", set_storage);
}
C10_REGISTER_GUARD_IMPL(CUDA, Guard);
[[maybe_unused]] const bool has_allocator = (c10::SetAllocator(c10::kCUDA, device_allocator), true);

}  // namespace
}  // namespace stand_in

namespace at {

struct CUDAHooks final : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasCUDA() const override { return true; }
  int getNumGPUs() const override { return deviceCount(); }
  DeviceIndex deviceCount() const override { return stand_in::machine().devices.size(); }
  DeviceIndex current_device() const override { return stand_in::current; }
  DeviceIndex getCurrentDevice() const override { return stand_in::current; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  bool isPinnedPtr(const void* memory) const override { return stand_in::is_pinned(memory); }
  Allocator* getPinnedMemoryAllocator() const override { return stand_in::pinning_allocator; }
  Allocator* getCUDADeviceAllocator() const override { return stand_in::device_allocator; }
};
REGISTER_CUDA_HOOKS(CUDAHooks)

}  // namespace at

extern "C" {
// It is not the null stream, so a kernel on that one runs too late.
int32_t aoti_torch_get_current_cuda_stream(int32_t device, void** stream) {
  return *stream = &stand_in::machine().devices.at(device).of_torch, 0;
}
int stand_in_current_device() { return stand_in::current; }
void stand_in_set_device(int index) { stand_in::current = index; }
}
