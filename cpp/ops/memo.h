// TorchScript hands an operator its constants anew at each call. What is built from them is kept
// here, for as long as those tensors live unchanged.
#pragma once

#include <ATen/core/Tensor.h>

#include <algorithm>
#include <list>
#include <memory>
#include <mutex>
#include <string_view>

namespace torchmlip {

template <class Value>
class Memo {
 public:
  // `make()` returns a shared or unique pointer. `settings` is the rest of what it depends on.
  template <class Make>
  std::shared_ptr<Value> get(at::TensorList tensors, std::string_view settings, const Make& make) {
    const std::lock_guard lock(mutex_);
    const auto is_same = [](const Seen& seen, const at::Tensor& now) { return seen.is(now); };
    for (const Entry& entry : entries_) {
      if (std::ranges::equal(entry.tensors, tensors, is_same) && entry.settings == settings) {
        return entry.value;
      }
    }
    entries_.remove_if(
        [](const Entry& entry) { return std::ranges::any_of(entry.tensors, &Seen::is_stale); });
    return entries_
        .emplace_back(Entry{{tensors.begin(), tensors.end()}, std::string(settings), make()})
        .value;
  }

 private:
  // A weak reference also keeps another tensor from taking the same address.
  class Seen {
   public:
    Seen(const at::Tensor& tensor)
        : tensor_(tensor.getIntrusivePtr()),
          data_(tensor.const_data_ptr()),
          version_(version_of(tensor)) {}

    bool is(const at::Tensor& now) const {
      return tensor_._unsafe_get_target() == now.unsafeGetTensorImpl() &&
             data_ == now.const_data_ptr() && version_ == version_of(now);
    }
    bool is_stale() const {
      const at::Tensor now(tensor_.lock());
      return !now.defined() || !is(now);
    }

   private:
    static int64_t version_of(const at::Tensor& tensor) {
      return tensor.is_inference() ? 0 : tensor._version();
    }

    c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl> tensor_;
    const void* data_;
    int64_t version_;
  };

  struct Entry {
    std::vector<Seen> tensors;
    std::string settings;
    std::shared_ptr<Value> value;
  };

  std::mutex mutex_;
  std::list<Entry> entries_;
};

}  // namespace torchmlip
